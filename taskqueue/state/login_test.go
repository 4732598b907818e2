package state

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestIssuersAndIdentitiesSurviveASnapshot(t *testing.T) {
	issuer := Issuer{Issuer: api.Issuer{URL: "https://iam.example", Name: "cms", Groups: []string{"/cms"}}, Keys: []IssuerKey{{"key", []byte{1}}}, KeysFetched: 1}
	s := New(nil)
	s.Apply(&Command{Login: &Login{PutIssuer: &issuer}})
	s.Apply(&Command{Login: &Login{AddIdentity: &api.Identity{User: "ann@cms", Issuer: issuer.URL, Subject: "1"}}})
	write := s.Snapshot()
	// A snapshot is written while later commands apply.
	s.Apply(&Command{Login: &Login{PutKeys: &Issuer{Issuer: issuer.Issuer, KeysFetched: 2}}})
	var snapshot bytes.Buffer
	if err := write(&snapshot); err != nil {
		t.Fatal(err)
	}
	restored, err := Restore(&snapshot)
	if err != nil {
		t.Fatal(err)
	}
	if got, _ := restored.Issuer(issuer.URL); !reflect.DeepEqual(got, issuer) {
		t.Errorf("the issuer is %+v, want %+v", got, issuer)
	}
	if user, _ := restored.UserOf(issuer.URL, "1"); user != "ann@cms" {
		t.Errorf("the subject is called %q", user)
	}
	taken := &Login{AddIdentity: &api.Identity{User: "ann@cms", Issuer: issuer.URL, Subject: "2"}}
	if restored.Apply(&Command{Login: taken}).Refusal == nil {
		t.Error("a second subject got the name")
	}
}

func TestAPoolOfLevel1TakesNoIssuer(t *testing.T) {
	s := New(nil)
	s.Level = 1
	if s.Prepare(&Command{Login: &Login{PutIssuer: &Issuer{}}}) == nil {
		t.Error("a command that an older replica cannot read was let into the log")
	}
}
