package handover

import (
	"fmt"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// script answers each round with the next list of pilots. The pilot "dead" takes nothing.
type script struct{ answers, offers []string }

func (s *script) Contacts() (contacts []api.Contact, answered bool) {
	if len(s.answers) == 0 {
		return nil, false
	}
	for name := range strings.FieldsSeq(s.answers[0]) {
		contacts = append(contacts, api.Contact{ID: api.PilotID(name)})
	}
	s.answers = s.answers[1:]
	return contacts, true
}

func (s *script) Offer(receiver api.Contact, files []int) bool {
	s.offers = append(s.offers, fmt.Sprint(receiver.ID, ":", len(files)))
	return receiver.ID != "dead"
}

func TestWhoIsOfferedWhat(t *testing.T) {
	for _, c := range []struct {
		answers     []string
		files, left int
		offers      string
	}{
		{[]string{"a self b"}, 8, 0, "a:4 b:2 a:1 b:1"},
		{[]string{"a"}, 3000, 0, "a:2048 a:952"},
		{[]string{"dead a", "b"}, 2, 0, "dead:1 a:1 b:1"},
		{[]string{"self", "a"}, 2, 0, "a:2"},
		{[]string{"dead", "dead", "dead", "a"}, 2, 2, "dead:2 dead:2 dead:2"},
		{nil, 2, 2, ""},
	} {
		site := &script{answers: c.answers}
		left := Spread(site, "self", make([]int, c.files))
		if offers := strings.Join(site.offers, " "); offers != c.offers || len(left) != c.left {
			t.Errorf("%+v: offered %q, and %d are left", c, offers, len(left))
		}
	}
}
