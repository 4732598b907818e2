package await

import (
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestEachObstacleIsToldOnce(t *testing.T) {
	told := false
	watch := WatchObstacles(nil, func(api.Wait) { told = true })
	for i, c := range []struct {
		waits []api.Wait
		want  bool
	}{
		{[]api.Wait{{Detail: "1 pilot is queued: batch job 7 is PENDING (Priority)"}}, true},
		{[]api.Wait{{Detail: "2 pilots are queued: batch jobs 7, 8 are PENDING (Priority)"}}, false},
		{[]api.Wait{{Detail: "1 pilot is queued: batch job 7 is PENDING (Resources)"}}, true},
		{[]api.Wait{{Problem: "batch job 7 has failed", Detail: "it backs off for 2s"}}, true},
		{[]api.Wait{{Problem: "batch job 8 has failed", Detail: "it tries one pilot"}}, false},
		{nil, false},
		{[]api.Wait{{Problem: "batch job 9 has failed"}}, true},
	} {
		told = false
		watch.tellNew(c.waits)
		if told != c.want {
			t.Errorf("%d: told is %v for %+v", i, told, c.waits)
		}
	}
}
