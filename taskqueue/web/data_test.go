package web

import (
	"fmt"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestAListIsSearchedAndThenPaged(t *testing.T) {
	var names []string
	for i := range 240 {
		names = append(names, fmt.Sprint([]string{"Red Fox ", "Red Hen "}[i%2], i))
	}
	p := pageOf(httptest.NewRequest("GET", "/?search=hen+RED&from=100", nil), names, func(name *string) string { return *name })
	if p.Total != 120 || len(p.Rows) != 20 || p.Rows[0] != "Red Hen 201" {
		t.Errorf("got %+v", p)
	}
}

func TestALongDefinitionSaysWhatItLeavesOut(t *testing.T) {
	axis := api.Axis{Vars: []string{"s"}}
	for i := range maxAxisRows + 1 {
		axis.Rows = append(axis.Rows, []string{fmt.Sprint("row", i)})
	}
	steps := []api.Step{{Name: "wide", Shell: "true", For: []api.Axis{axis}}}
	for i := range maxSteps {
		steps = append(steps, api.Step{Name: fmt.Sprint("long", i), Shell: strings.Repeat("x", 1000)})
	}
	view, err := spell(api.Job{Steps: steps})
	if err != nil || len(view.Text) != maxDefinitionBytes || len(view.Omitted) != 3 {
		t.Fatalf("got %d bytes without %q, and %v", len(view.Text), view.Omitted, err)
	}
	if !strings.Contains(view.Text, "row99") || strings.Contains(view.Text, "row100") {
		t.Errorf("it starts with %.2000s", view.Text)
	}
}
