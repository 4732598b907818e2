// Package members remembers a pool's replicas from one command to the next, so that
// a token file goes on working after its replicas are replaced. The token file
// itself is never written: it may be read-only or shared.
package members

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/privatefile"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// rememberedPath depends on the token's addresses too, because a pool that is
// restored elsewhere has the same CA. It is "" for a token that pins no CA, whose
// secret must go to no address but its own.
func rememberedPath(token api.Token) string {
	dir, err := os.UserConfigDir()
	if err != nil || token.CA == "" {
		return ""
	}
	addresses := slices.Sorted(slices.Values(token.Replicas))
	sum := sha256.Sum256([]byte(token.CA + " " + strings.Join(addresses, " ")))
	return filepath.Join(dir, "gaggle", "replicas", fmt.Sprintf("%x", sum[:16]))
}

func rememberedReplicas(token api.Token) []string {
	text, _ := os.ReadFile(rememberedPath(token)) // there is none until the members change
	return strings.Fields(string(text))
}

// AddRemembered returns the token with the replicas that earlier commands learnt of.
func AddRemembered(token api.Token) api.Token {
	return token.WithReplicas(rememberedReplicas(token))
}

// Remember notes the members that a token file lacks. If it cannot, the
// command has still done its work, and the file's own addresses still count.
func Remember(token api.Token, queue *api.Client) {
	members := queue.Replicas()
	path := rememberedPath(token)
	if members == nil || path == "" {
		return
	}
	added := token.WithReplicas(members).Replicas[len(token.Replicas):]
	if slices.Equal(added, rememberedReplicas(token)) {
		return
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return
	}
	_ = privatefile.Replace(path, []byte(strings.Join(added, "\n")+"\n"))
}
