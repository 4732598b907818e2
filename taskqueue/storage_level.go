package taskqueue

import (
	"net/http"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// checkStorageLevel refuses a pilot that would pass over a key of its site's storage. Its
// requests would lack their credentials, and tasks would fail as if access were denied.
// A pilot takes no storage from the answer in an election, so it may still stand in one.
func (s *server) checkStorageLevel(request *api.JoinRequest) error {
	if request.Pilot != nil || request.Level >= version.Level {
		return nil
	}
	var list api.StorageList
	s.machine.read(func(st *state.State) { list, _ = st.StorageList() })
	level := max(request.Level, 1)
	for _, entry := range list.ForSite(request.Site) {
		if needed := version.LevelNeeded(&entry); needed > level {
			return refuse(http.StatusConflict, "%v has keys of level %d, and this pilot speaks only level %d: give the pilots at %s a newer gaggle",
				entry, needed, level, request.Site)
		}
	}
	return nil
}
