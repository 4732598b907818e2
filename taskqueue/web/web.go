// Package web serves the dashboard: a live page of a pool, for one browser on the
// same machine. The pool's token stays in this process.
package web

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

//go:embed page
var page embed.FS

const (
	cookieName = "gaggle-dashboard"
	// policy lets the page use its own files only, and lets no script turn text into markup.
	policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
)

// Dashboard shows what one token may see, and acts with its rights.
type Dashboard struct {
	queue    *api.Client
	listener net.Listener
	watcher  watcher

	// A browser sends a cookie to every port of a host, and on a shared node other
	// ports are other people's. So the cookie is bound to root, a path that they cannot guess.
	root, key, session string
	opened             atomic.Bool
}

// Listen opens a port of 127.0.0.1, any free one if port is 0. The caller must then call Serve, which closes it.
func Listen(queue *api.Client, port int) (*Dashboard, error) {
	listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port))
	if err != nil {
		return nil, err
	}
	return &Dashboard{
		queue: queue, listener: listener, watcher: watcher{queue: queue},
		root: "/" + strings.ToLower(rand.Text()) + "/", key: rand.Text(), session: rand.Text(),
	}, nil
}

// Link admits the first browser that opens it, and no other.
func (d *Dashboard) Link() string {
	return "http://" + d.listener.Addr().String() + d.root + "open?key=" + d.key
}

// Serve serves until ctx ends.
func (d *Dashboard) Serve(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	server := &http.Server{
		Handler: d.handler(), BaseContext: func(net.Listener) context.Context { return ctx },
		ReadTimeout: time.Minute, IdleTimeout: time.Minute, MaxHeaderBytes: 64 << 10,
	}
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop()
	workers.Go(func() {
		d.watcher.run(ctx)
		server.Close()
	})
	if err := server.Serve(d.listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

func (d *Dashboard) handler() http.Handler {
	files, _ := fs.Sub(page, "page") // the name is valid
	inner := http.NewServeMux()
	inner.Handle("GET /", http.FileServerFS(files))
	d.addData(inner)
	admitted := http.NewCrossOriginProtection().Handler(http.StripPrefix(strings.TrimSuffix(d.root, "/"), inner))

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, value := range map[string]string{
			"Content-Security-Policy": policy, "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer",
			"Cache-Control": "no-store", "Cross-Origin-Resource-Policy": "same-origin", "Cross-Origin-Opener-Policy": "same-origin",
		} {
			w.Header().Set(name, value)
		}
		opensLink := r.Method == http.MethodGet && r.URL.Path == d.root+"open"
		switch {
		case !isLoopback(r.Host):
			http.Error(w, "The dashboard answers only to localhost and 127.0.0.1.", http.StatusMisdirectedRequest)
		case opensLink && (d.hasSession(r) || d.redeem(r.URL.Query().Get("key"))):
			// Lax, since a link in a web terminal is a step from another site. No GET changes the pool.
			http.SetCookie(w, &http.Cookie{Name: cookieName, Value: d.session, Path: d.root, HttpOnly: true, SameSite: http.SameSiteLaxMode})
			http.Redirect(w, r, d.root, http.StatusSeeOther)
		case d.hasSession(r):
			admitted.ServeHTTP(w, r)
		default:
			http.Error(w, "Open the link that `gaggle dashboard` printed. It works once: for another, start the command again.", http.StatusForbidden)
		}
	})
}

// isLoopback refuses any name that somebody's DNS could point here. It takes any port, for the sake of tunnels.
func isLoopback(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	address, err := netip.ParseAddr(host)
	return host == "localhost" || (err == nil && address.IsLoopback())
}

func same(a, b string) bool { return subtle.ConstantTimeCompare([]byte(a), []byte(b)) == 1 }

// redeem accepts the link's key the first time that it is shown, and never again.
func (d *Dashboard) redeem(key string) bool { return same(key, d.key) && !d.opened.Swap(true) }

func (d *Dashboard) hasSession(r *http.Request) bool {
	for _, cookie := range r.CookiesNamed(cookieName) {
		if same(cookie.Value, d.session) {
			return true
		}
	}
	return false
}
