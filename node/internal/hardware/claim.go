// Package hardware gives a pilot GPUs, and its tasks cores, that no other pilot on the node has.
package hardware

import (
	"crypto/sha256"
	"fmt"
	"syscall"
)

// claim reserves a name among all pilots on the node.
//
// It is a socket that is bound to an abstract address and never listens. Unlike a lock
// file, that needs no folder that every user and batch job shares, and the kernel
// frees it however the pilot dies. It reaches as far as the network namespace.
type claim struct{ socket int }

// tryClaim fails if the name is claimed already, even by this process.
func tryClaim(name string) (c claim, ok bool) {
	socket, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return claim{}, false
	}
	if syscall.Bind(socket, &syscall.SockaddrUnix{Name: "@gaggle/" + name}) != nil {
		_ = syscall.Close(socket)
		return claim{}, false
	}
	return claim{socket}, true
}

// digest makes any text short enough for a claim's name.
func digest(text string) string { return fmt.Sprintf("%.12x", sha256.Sum256([]byte(text))) }

func release(claims []claim) {
	if len(claims) == 0 {
		return
	}
	// A child that is being forked has a copy of each socket, which would keep its name for a moment longer.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	for _, c := range claims {
		_ = syscall.Close(c.socket)
	}
}
