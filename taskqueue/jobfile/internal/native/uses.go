package native

import (
	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// uses reads names with their amounts, or one name or a list of them, which take one each.
func (r *reader) uses(p pair) api.Amounts {
	var items []string
	if r.Resolve(p.Value).Kind == yaml.MappingNode {
		for _, entry := range r.Pairs(p.Name, p.Value) {
			items = append(items, entry.Name+"="+r.Text(p.Name, entry.Value))
		}
	} else {
		for _, name := range r.texts(p.Name, p.Value) {
			items = append(items, name+"=1")
		}
	}
	uses, err := api.ParseAmounts(items...)
	if err != nil {
		r.Fail(p.Value, "uses: %v; write it like uses: {matlab: 1}", err)
	}
	return uses
}

func usesNode(uses api.Amounts) *yaml.Node {
	m := newMapping(yaml.FlowStyle)
	for name, amount := range uses.All() {
		m.integer(name, amount)
	}
	return m.Node
}
