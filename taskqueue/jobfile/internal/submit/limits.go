package submit

import (
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// concurrencyLimits reads a list such as "XSW, FILESERVER:3".
func (b *builder) concurrencyLimits() {
	text, at := b.value("concurrency_limits")
	var items []string
	for item := range strings.FieldsSeq(strings.ReplaceAll(unquote(text), ",", " ")) {
		name, amount, hasAmount := strings.Cut(item, ":")
		if !hasAmount {
			amount = "1"
		}
		items = append(items, name+"="+strings.TrimSuffix(amount, ".0"))
	}
	var err error
	if b.Needs.Uses, err = api.ParseAmounts(items...); err != nil {
		b.fail(at, "concurrency_limits: %v; write a list such as matlab, database:3", err)
	}
}
