package e2e

import (
	"encoding/base64"
	"encoding/json"
	"html"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	poolAudience  = "https://pool.example"
	computeScopes = "compute.read compute.create compute.modify compute.cancel"
)

// issuer is npm's oidc-provider, as testdata/issuer/issuer.mjs sets it up.
type issuer struct {
	*process
	url string
}

func startIssuer(s *shell) *issuer {
	s.t.Helper()
	cache, err := os.UserCacheDir()
	must(s.t, err)
	folder := filepath.Join(cache, "gaggle-ci", "issuer")
	if _, err := os.Stat(filepath.Join(folder, "node_modules", "oidc-provider")); err != nil {
		s.t.Skip("it needs oidc-provider, which .ci/run installs")
	}
	script, err := filepath.Abs("testdata/issuer/issuer.mjs")
	must(s.t, err)
	node := s.with()
	node.program = "node"
	address := freeAddress(s.t)
	i := &issuer{process: node.start(script, folder, address), url: "http://" + address}
	eventually(s.t, "the issuer serves", func() bool { return strings.Contains(i.log(), "serving") || !i.running() })
	return i
}

// robotToken gets an access token that needs no browser.
func (i *issuer) robotToken(audience, scope, seconds string) string {
	i.t.Helper()
	response, err := http.PostForm(i.url+"/token", url.Values{
		"grant_type": {"client_credentials"}, "client_id": {"robot"}, "client_secret": {"robot"},
		"resource": {audience}, "scope": {scope}, "lifetime": {seconds},
	})
	must(i.t, err)
	defer response.Body.Close()
	var answer map[string]json.RawMessage
	must(i.t, json.NewDecoder(response.Body).Decode(&answer))
	if answer["access_token"] == nil {
		i.t.Fatalf("the issuer answered %s", answer)
	}
	return strings.Trim(string(answer["access_token"]), `"`)
}

// approve does what a user does in a browser: it opens a page, and submits forms until there is none.
func approve(t *testing.T, page, name string) {
	t.Helper()
	jar, err := cookiejar.New(nil)
	must(t, err)
	browser := &http.Client{Jar: jar}
	read := func(response *http.Response, err error) string {
		must(t, err)
		defer response.Body.Close()
		text, err := io.ReadAll(response.Body)
		must(t, err)
		return string(text)
	}
	text := read(browser.Get(page)) //nolint:bodyclose // read closes it
	for range 10 {
		form := regexp.MustCompile(`<form[^>]* action="([^"]*)"`).FindStringSubmatch(text)
		if form == nil {
			break
		}
		values := url.Values{"login": {name}, "password": {"any"}}
		for _, input := range regexp.MustCompile(`<input type="hidden" name="([^"]*)" value="([^"]*)"`).FindAllStringSubmatch(text, -1) {
			values.Set(input[1], html.UnescapeString(input[2]))
		}
		text = read(browser.PostForm(html.UnescapeString(form[1]), values)) //nolint:bodyclose // as above
	}
	if !strings.Contains(text, "Sign-in Success") {
		t.Fatalf("the browser ended at\n%s", text)
	}
}

// newUser returns a shell with no token of any kind. Its empty XDG_RUNTIME_DIR is where discovery looks.
func newUser(t *testing.T) *shell {
	s := newShell(t)
	return s.with("BEARER_TOKEN=", "BEARER_TOKEN_FILE=", "XDG_RUNTIME_DIR="+s.dir)
}

const loginFile = "config/gaggle/login"

type savedSession struct {
	AccessToken  string `json:"access_token"`
	RefreshToken string `json:"refresh_token"`
}

func (s *shell) session() savedSession {
	var saved struct{ Session savedSession }
	must(s.t, json.Unmarshal([]byte(s.read(loginFile)), &saved))
	return saved.Session
}

// expiredLogin returns the login file as if its access token had run out.
func (s *shell) expiredLogin() string {
	return regexp.MustCompile(`"(renew_at|expires)": "\d{4}`).ReplaceAllString(s.read(loginFile), `"$1": "2000`)
}

func TestALoginAtARealIssuerLeadsToAFinishedJob(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	ann := newUser(t)
	issuer := startIssuer(ann)
	p := newPool(t, 1)
	ann.fails(2, "gaggle login HOST:PORT", "status")
	ann.fails(2, "no issuer", "login", p.addresses[0])
	added := p.gaggle("queue", "issuer", "add", issuer.url+"/", "--audience", poolAudience, "--group", "/cms", "--name", "cms")
	_, line, _ := strings.Cut(added, "For each user:  gaggle ")
	login := ann.start(strings.Fields(line)...)
	p.addPilots(1, "here")
	link := regexp.MustCompile(`http://\S*user_code=\S*`)
	eventually(t, "login shows a page", func() bool { return link.MatchString(login.log()) || !login.running() })
	approve(t, link.FindString(login.log()), "Ann")
	if login.wait() != 0 || !strings.Contains(login.log(), "logged in as ann@cms.") {
		t.Fatalf("login printed\n%s", login.log())
	}
	if info, err := os.Stat(ann.path(loginFile)); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the login file is %v, %v; want mode 0600", info, err)
	}

	// The job and the wait outlive the token that they began with.
	ann.write("in.txt", "hello\n")
	ann.gaggle("submit", "--input", "in.txt", "--keep", "out.txt", "--", "sh", "-c", p.gate("go")+"; cp in.txt out.txt")
	waiting := ann.start("wait", "1")
	first := api.NewClient(api.Token{Replicas: p.addresses, CA: strings.Fields(line)[3], Secret: ann.session().AccessToken})
	defer first.Close()
	before := ann.session()
	eventually(t, "the first token has expired, and wait has renewed it", func() bool {
		_, err := first.Whoami(t.Context())
		return err != nil && strings.Contains(err.Error(), "expired") && ann.session() != before
	})
	p.open("go")
	if waiting.wait() != 0 {
		t.Fatalf("wait printed\n%s", waiting.log())
	}
	ann.gaggle("get", "1")
	ann.wantFile("results/out.txt", "hello\n")
	p.gaggle("share", "ann@cms", "2")
	for _, command := range [][]string{{"status"}, {"usage"}, {"queue", "issuer", "users"}} {
		if out := p.gaggle(command...); !strings.Contains(out, "ann@cms") {
			t.Errorf("gaggle %q printed\n%s", command, out)
		}
	}

	// This issuer ends a login whose refresh token comes twice.
	ann.write(loginFile, ann.expiredLogin())
	var commands []*process
	for range 6 {
		commands = append(commands, ann.start("status"))
	}
	for _, command := range commands {
		if command.wait() != 0 {
			t.Errorf("one of several commands printed\n%s", command.log())
		}
	}

	// A copy of the login is worth nothing after the logout.
	copied := ann.expiredLogin()
	ann.gaggle("logout")
	ann.fails(2, "no token", "status")
	ann.write(loginFile, copied)
	ann.fails(3, "your login has ended", "status")
}

func TestDiscoveredTokensOfARealIssuerAreCheckedAlsoWhileItIsDown(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	robot := newUser(t)
	issuer := startIssuer(robot)
	expired := issuer.robotToken(poolAudience, computeScopes, "1")
	expiry := time.Now().Add(time.Second)
	good := issuer.robotToken(poolAudience, computeScopes, "3600")
	p := newPool(t, 3)
	p.gaggle("queue", "issuer", "add", issuer.url, "--audience", poolAudience)

	// No pool gets a token that was merely found, and a token file still comes first.
	robot.write("bt_u0", good+"\n")
	robot.fails(2, "no token", "status")
	follower := p.addresses[(p.leader()+1)%3]
	robot.gaggle("login", follower, "--bearer")
	robot.gaggle("submit", "--", "true")
	robot.fails(3, "this takes an admin", "token", "list")
	robot.gaggle("token", "list", "--token", p.path("pool/admin.token"))

	parts := strings.Split(good, ".")
	encode := func(text string) string { return base64.RawURLEncoding.EncodeToString([]byte(text)) }
	eventually(t, "the short token has expired", func() bool { return time.Now().After(expiry) })
	for says, token := range map[string]string{
		"expired at":               expired,
		"unsigned":                 encode(`{"alg":"none"}`) + "." + parts[1] + ".",
		"signature":                parts[0] + "." + parts[1] + "." + strings.Split(expired, ".")[2],
		"is for the audience":      issuer.robotToken("https://other.example", computeScopes, "3600"),
		"has no scope for a queue": issuer.robotToken(poolAudience, "storage.read:/", "3600"),
		"the scope compute.create": issuer.robotToken(poolAudience, "compute.read", "3600"),
		"so it was not sent":       parts[0] + "." + encode(`{"iss":"https://other.example"}`) + "." + parts[2],
	} {
		robot.with("BEARER_TOKEN="+token).fails(3, says, "submit", "--", "true")
	}

	issuer.kill()
	leader := p.leader()
	for _, replica := range p.replicas {
		replica.kill()
	}
	p.serve((leader + 1) % 3)
	p.serve((leader + 2) % 3)
	p.leader()
	if jobs := ask[[]api.JobStatus](robot, "status"); len(jobs) != 1 || !strings.HasPrefix(jobs[0].Owner, "robot@127.") {
		t.Errorf("the jobs are %+v, want the robot's one", jobs)
	}
	p.gaggle("queue", "issuer", "remove", issuer.url)
	robot.fails(3, "which this pool does not accept", "status")
}

func TestLoginTrustsNoServerOnItsOwnWord(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	const address = "192.0.2.1:7417"
	must(t, exec.Command("ip", "address", "add", "192.0.2.1/32", "dev", "lo").Run())
	p := initPool(newShell(t), []string{address})
	p.serve(0)
	p.leader()
	token, err := api.LoadToken(p.path("pool/admin.token"))
	must(t, err)

	// Only a client that trusts the pool learns that it has no issuer.
	const trusted = "the pool has no issuer"
	user := newUser(t).with("HTTPS_PROXY=", "https_proxy=")
	user.fails(2, token.CA+"\nNothing vouches for it", "login", address)
	user.fails(2, "is not the pool with the fingerprint", "login", address, "--ca", strings.Repeat("0", 64))
	user.fails(2, "64 hexadecimal digits", "login", address, "--ca", token.CA[:20])
	user.fails(2, trusted, "login", "https://"+address+"/", "--ca", "SHA256:"+strings.ToUpper(token.CA))
	user.with("SSL_CERT_FILE="+p.path("pool/replica-0/pool-ca.crt")).fails(2, trusted, "login", address)
	user.with("GAGGLE_TOKEN_FILE="+p.path("pool/pilot.token")).fails(2, trusted, "login", address)
	for answer, says := range map[string]string{"yes": trusted, "no": "not logged in", "": "not logged in"} {
		inTerminal := user.with("PROGRAM="+program, "SHELL=/bin/sh")
		inTerminal.program = "sh"
		inTerminal.fails(2, says, "-c", "echo "+answer+` | script -qec '"$PROGRAM" login `+address+`' /dev/null`)
	}
}
