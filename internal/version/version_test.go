package version

import "testing"

func TestAValueNeedsTheLevelOfItsNewestKey(t *testing.T) {
	type inner struct {
		Old int
		New []int `level:"3"`
	}
	type outer struct {
		Items  []inner
		ByName map[string]*inner
		Flag   bool `level:"2"`
	}
	for want, values := range map[int][]outer{
		1: {{}, {Items: []inner{{Old: 1, New: []int{}}}}, {ByName: map[string]*inner{"nil": nil}}},
		2: {{Flag: true}},
		3: {{Flag: true, Items: []inner{{}, {New: []int{0}}}}, {ByName: map[string]*inner{"a": {New: []int{1}}}}},
	} {
		for _, value := range values {
			if got := LevelNeeded(&value); got != want {
				t.Errorf("%+v needs level %d, want %d", value, got, want)
			}
		}
	}
}

func TestAPilotThatStatesNothingHasLevel1(t *testing.T) {
	if build, level := OfPilot(nil); build != "" || level != 1 {
		t.Errorf("got %q and %d", build, level)
	}
	if build, level := OfPilot(map[string]string{BuildAttribute: `"v2"`, LevelAttribute: "7"}); build != "v2" || level != 7 {
		t.Errorf("got %q and %d", build, level)
	}
}
