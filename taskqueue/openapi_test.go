package taskqueue

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"flag"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

var rewriteOpenAPI = flag.Bool("rewrite-openapi", false, "write the schemas of docs/openapi.yaml afresh")

const (
	openAPIFile   = "../docs/openapi.yaml"
	schemasFollow = "-rewrite-openapi\n"
)

// schemaWriter describes the types of package api, with their comments.
type schemaWriter struct {
	comments map[string]string   // by Type or Type.Field
	values   map[string][]string // of the constants of each type, quoted
	schemas  map[string]string
}

func newSchemaWriter(t *testing.T) *schemaWriter {
	w := &schemaWriter{comments: map[string]string{}, values: map[string][]string{}, schemas: map[string]string{}}
	paths, err := filepath.Glob("api/*.go")
	check(t, err)
	for _, path := range paths {
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.ParseComments)
		check(t, err)
		for _, declaration := range file.Decls {
			if group, ok := declaration.(*ast.GenDecl); ok {
				w.read(group)
			}
		}
	}
	return w
}

func (w *schemaWriter) read(group *ast.GenDecl) {
	for _, spec := range group.Specs {
		switch spec := spec.(type) {
		case *ast.ValueSpec:
			if kind, ok := spec.Type.(*ast.Ident); ok && group.Tok == token.CONST {
				if literal, ok := spec.Values[0].(*ast.BasicLit); ok {
					w.values[kind.Name] = append(w.values[kind.Name], literal.Value)
				}
			}
		case *ast.TypeSpec:
			w.comments[spec.Name.Name] = group.Doc.Text()
			if object, ok := spec.Type.(*ast.StructType); ok {
				for _, field := range object.Fields.List {
					for _, name := range field.Names {
						w.comments[spec.Name.Name+"."+name.Name] = field.Doc.Text() + field.Comment.Text()
					}
				}
			}
		}
	}
}

func (w *schemaWriter) description(before, of string) string {
	if w.comments[of] == "" {
		return ""
	}
	return fmt.Sprintf("%sdescription: %q", before, strings.Join(strings.Fields(w.comments[of]), " "))
}

// inline returns the keys of a type's schema, and notes the named schemas that it refers to.
func (w *schemaWriter) inline(kind reflect.Type) string {
	switch kind {
	case reflect.TypeFor[time.Time]():
		return "type: string, format: date-time"
	case reflect.TypeFor[api.TaskID]():
		return `type: string, pattern: '^\d+/[^/]+/\d+$'`
	case reflect.TypeFor[api.Amounts]():
		return "type: object, additionalProperties: {type: integer, format: int64}"
	case reflect.TypeFor[[]byte]():
		return "type: string, format: byte"
	}
	name := kind.Name()
	switch kind.Kind() {
	case reflect.Pointer:
		return w.inline(kind.Elem())
	case reflect.Slice:
		return "type: array, items: {" + w.inline(kind.Elem()) + "}"
	case reflect.Map:
		return "type: object, additionalProperties: {" + w.inline(kind.Elem()) + "}"
	case reflect.Bool:
		return "type: boolean"
	case reflect.Float64:
		return "type: number"
	case reflect.Struct:
		w.schemas[name] = w.object(kind)
	case reflect.String:
		if w.values[name] == nil {
			return "type: string"
		}
		w.schemas[name] = "\n      type: string\n      enum: [" + strings.Join(w.values[name], ", ") + "]"
	default:
		return "type: integer, format: int64"
	}
	return "$ref: '#/components/schemas/" + name + "'"
}

func (w *schemaWriter) object(kind reflect.Type) string {
	var properties string
	var required []string
	for _, field := range reflect.VisibleFields(kind) {
		name, option, _ := strings.Cut(field.Tag.Get("json"), ",")
		if name == "" || name == "-" {
			continue
		}
		keys, owner := w.inline(field.Type), kind
		if len(field.Index) > 1 {
			owner = kind.FieldByIndex(field.Index[:len(field.Index)-1]).Type
		}
		if option == "string" {
			keys = "type: string"
		}
		// The queue chooses a new token's name and time.
		chosen := kind == reflect.TypeFor[api.NewGrant]() && (name == "name" || name == "created")
		if !strings.HasPrefix(option, "omit") && !chosen {
			if required = append(required, name); field.Type.Kind() == reflect.Pointer {
				keys += ", nullable: true"
			}
		}
		description := w.description(", ", owner.Name()+"."+field.Name)
		if description != "" && strings.HasPrefix(keys, "$ref") {
			keys = "allOf: [{" + keys + "}]" // nothing may stand beside a reference
		}
		properties += fmt.Sprintf("\n        %s: {%s%s}", name, keys, description)
	}
	if required != nil {
		properties += "\n      required: [" + strings.Join(required, ", ") + "]"
	}
	return "\n      type: object\n      properties:" + properties
}

func TestOpenAPISchemasAreThoseOfTheGoTypes(t *testing.T) {
	w := newSchemaWriter(t)
	for field := range reflect.TypeFor[func(api.Submission, api.Submitted, api.JobStatus, api.TaskPage, api.Control, api.Changed, api.Wait, api.LogPart,
		api.Share, api.Usage, api.Grant, api.NewGrant, api.PilotStatus, api.SiteStatus, api.Demand, api.Unserved, api.FactoryReport,
		api.Issuer, api.IssuerStatus, api.Identity,
		api.Limit, api.LimitChange, api.Quota, api.QuotaChange,
		api.QueueStatus, api.Retention, api.Steer, api.Storage, api.Error, api.Timeline)]().Ins() {
		w.inline(field)
	}
	want := "  schemas:\n"
	for _, name := range slices.Sorted(maps.Keys(w.schemas)) {
		want += "    " + name + ":" + w.description("\n      ", name) + w.schemas[name] + "\n"
	}
	text, err := os.ReadFile(openAPIFile)
	check(t, err)
	head, got, _ := strings.Cut(string(text), schemasFollow)
	if *rewriteOpenAPI {
		check(t, os.WriteFile(openAPIFile, []byte(head+schemasFollow+want), 0o644))
	} else if got != want {
		t.Error("the types of package api have changed: run go test ./taskqueue -run OpenAPI -rewrite-openapi")
	}
}

func loadOpenAPI(t *testing.T) *openapi3.T {
	doc, err := openapi3.NewLoader().LoadFromFile(openAPIFile)
	check(t, err)
	check(t, doc.Validate(t.Context()))
	return doc
}

func TestOpenAPIListsEveryRouteWithItsRoles(t *testing.T) {
	described := map[string]string{}
	for path, item := range loadOpenAPI(t).Paths.Map() {
		for method, operation := range item.Operations() {
			if operation.Security == nil {
				described[method+" "+path] = fmt.Sprint(operation.Extensions["x-roles"], operation.Extensions["x-any-replica"] == true)
			}
		}
	}
	for _, r := range routes {
		if want := fmt.Sprint(r.roles, r.where == anyReplica); described[r.pattern] != want {
			t.Errorf("%s: x-roles and x-any-replica are %q, want %q", r.pattern, described[r.pattern], want)
		}
		delete(described, r.pattern)
	}
	for pattern := range described {
		t.Errorf("%s is described and not served", pattern)
	}
}

// conversation holds each request to a real replica, and its response, against the description.
type conversation struct {
	*testPool
	t    *testing.T
	doc  *openapi3.T
	made map[*openapi3.Operation]bool
}

// say sends "METHOD PATH?QUERY", with values in place of the path's parameters.
func (c *conversation) say(status int, line, body string, values ...string) string {
	c.t.Helper()
	method, target, _ := strings.Cut(line, " ")
	pattern, _, _ := strings.Cut(target, "?")
	parameters := map[string]string{}
	for part := range strings.SplitSeq(pattern, "/") {
		if strings.HasPrefix(part, "{") {
			parameters[strings.Trim(part, "{}")], target, values = values[0], strings.Replace(target, part, values[0], 1), values[1:]
		}
	}
	item := c.doc.Paths.Value(pattern)
	operation := item.GetOperation(method)
	c.made[operation] = true
	request, err := http.NewRequestWithContext(c.t.Context(), method, "https://"+c.address+target, strings.NewReader(body))
	check(c.t, err)
	request.Header.Set("Authorization", "Bearer "+c.secrets[api.RoleAdmin])
	if operation.RequestBody != nil {
		request.Header.Set("Content-Type", slices.Collect(maps.Keys(operation.RequestBody.Value.Content))[0])
	}
	for name := range request.URL.Query() {
		if operation.Parameters.GetByInAndName("query", name) == nil {
			c.t.Errorf("%s: the parameter %s is not described", line, name)
		}
	}
	input := &openapi3filter.RequestValidationInput{
		Request: request, PathParams: parameters, Route: &routers.Route{Spec: c.doc, Path: pattern, PathItem: item, Method: method, Operation: operation},
		Options: &openapi3filter.Options{AuthenticationFunc: openapi3filter.NoopAuthenticationFunc, IncludeResponseStatus: true},
	}
	requestErr := openapi3filter.ValidateRequest(c.t.Context(), input)
	response, err := c.http.Do(request)
	check(c.t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	check(c.t, err)
	responseErr := openapi3filter.ValidateResponse(c.t.Context(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: input, Status: response.StatusCode, Header: response.Header, Body: io.NopCloser(bytes.NewReader(answer)), Options: input.Options,
	})
	if err := cmp.Or(requestErr, responseErr); err != nil || response.StatusCode != status {
		c.t.Errorf("%s: status %d, want %d: %.300q\n%.1000v", line, response.StatusCode, status, answer, err)
	}
	return string(answer)
}

// work plays a pilot that fails one task, finishes another and starts a third.
func (c *conversation) work(file api.File) {
	made, _, err := c.admin.CreateToken(c.t.Context(), api.Grant{Role: api.RolePilot})
	check(c.t, err)
	client, pilot := api.NewClient(made), api.Pilot{ID: "12D3KooWPilot", Host: "node", Addrs: []string{"/ip4/127.0.0.1/tcp/1"}, Cpus: 4, Session: 1}
	defer client.Close()
	joined, err := client.Join(c.t.Context(), &api.JoinRequest{Site: "here", Pilot: &pilot})
	check(c.t, err)
	demand, err := client.Demand(c.t.Context())
	check(c.t, err)
	sync := api.SyncRequest{Site: "here", Epoch: joined.Masters[0].Epoch, Wants: []api.Want{{Classes: []api.ClassID{demand[0].Class.ID}, Idle: 3, Target: 3}}}
	var leases []api.Lease
	for len(leases) < 3 {
		sync.Serial++
		answer, err := client.Sync(c.t.Context(), &sync)
		check(c.t, err)
		sync.Seen, leases = answer.Seq, append(leases, answer.Leases...)
	}
	now := time.Now().UnixNano()
	sync.Serial, sync.Wants, sync.Report = sync.Serial+1, nil, api.Report{
		Started: []api.Start{{Lease: leases[2].ID, Pilot: pilot.ID}},
		Outcomes: []api.Outcome{
			{Lease: leases[0].ID, Pilot: pilot.ID, End: api.Failed, ExitCode: new(1), Reason: "exit status 1", Started: now, Finished: now, Stderr: file.CID},
			{Lease: leases[1].ID, Pilot: pilot.ID, End: api.Succeeded, ExitCode: new(0), Started: now - 1e9, Finished: now, Outputs: []api.File{file}},
		},
	}
	_, err = client.Sync(c.t.Context(), &sync)
	check(c.t, err)
}

func TestOpenAPIDescribesRealResponses(t *testing.T) {
	c := &conversation{testPool: newTestPool(t), t: t, doc: loadOpenAPI(t), made: map[*openapi3.Operation]bool{}}
	lists := []string{"/v1/jobs", "/v1/shares", "/v1/usage", "/v1/pilots", "/v1/sites", "/v1/demand", "/v1/storage", "/v1/tokens"}
	for _, path := range append(lists, "/v1/whoami", "/v1/queue", "/v1/queue/backup", "/metrics", "/healthz", "/readyz") {
		c.say(200, "GET "+path, "")
	}
	cid := api.CID(sha256.Sum256([]byte("hello")))
	c.say(200, "POST /v1/files/{owner}/missing", `["`+cid+`"]`, "~")
	c.say(404, "GET /v1/files/{owner}/{cid}", "", "~", cid)
	c.say(204, "PUT /v1/files/{owner}/{cid}", "hello", "~", cid)
	c.say(200, "GET /v1/files/{owner}/{cid}", "", "~", cid)
	c.say(200, "POST /v1/jobs", `{"key": "k", "review": true, "job": {"name": "n", "files": [{"name": "in", "size": 5, "cid": "`+cid+`"}], "steps": [
		{"name": "a", "shell": "true", "inputs": [{"from": "in"}], "for": [{"vars": ["n"], "range": {"first": 1, "last": 9}}]},
		{"name": "b", "args": ["true"], "after": ["a"], "needs": {"cpus": 2, "uses": {"solver": 1}}}]}}`)
	c.work(api.File{Name: "a/1/out", CID: cid, Size: 5})
	c.say(200, "POST /v1/demand/unserved", `[{"job": 1, "step": "b", "reason": "too large"}]`)
	c.say(200, "POST /v1/sites/report", `{"id": "f", "sites": [{"name": "campus", "queued_pilots": 1, "problem": "p", "limit": "l",
		"queued": [{"batch_job": "7", "submitted": "2030-01-01T00:00:00Z", "reason": "PENDING"}]}]}`)
	c.say(200, "POST /v1/limits", `{"name": "solver", "limit": 2}`)
	c.say(200, "GET /v1/limits", "")
	c.say(200, "POST /v1/quotas", `{"user": "default", "tasks": 1000, "bytes": -1}`)
	c.say(200, "GET /v1/quotas", "")
	c.say(200, "POST /v1/files/{owner}/discard", `["`+cid+`"]`, "~")
	c.say(200, "POST /v1/queue/retention", `{"seconds": 86400}`)
	c.say(200, "GET /v1/queue/retention", "")
	c.say(200, "POST /v1/steer", `{"action": "ban", "site": "elsewhere"}`)
	c.say(200, "POST /v1/storage", `[{"name": "web", "url": "https://data.example/", "token": "secret"}]`)
	c.say(200, "POST /v1/tokens", `{"role": "user", "user": "bo", "secret_sha256": "`+strings.Repeat("ab", 32)+`"}`)
	for _, path := range append(lists, "/v1/why?id=1", "/v1/tasks?id=1", "/v1/tasks?id=1/a&state=ready&cursor=4&limit=1", "/v1/tail?id=1/b/0&stderr=true&offset=1") {
		if answer := c.say(200, "GET "+path, ""); len(answer) < 10 {
			t.Errorf("%s answered %q, which tries no schema", path, answer)
		}
	}
	c.say(200, "GET /v1/jobs/{job}?wait=1ms", "", "1")
	c.say(200, "GET /v1/tasks?id=1&brief=true", "")
	c.say(200, "GET /v1/jobs/{job}/definition", "", "1")
	c.say(200, "GET /v1/jobs/{job}/timeline", "", "1")
	c.say(200, "GET /v1/pilots/{pilot}/timeline", "", "12D3KooWPilot")
	c.say(409, "DELETE /v1/jobs/{job}", "", "1")
	c.say(200, "POST /v1/control", `{"action": "retry", "job": 1, "step": "a", "indexes": {"first": 0, "last": 1}}`)
	c.say(200, "POST /v1/control", `{"action": "cancel", "job": 1}`)
	c.say(200, "GET /v1/tasks?id=1", "")
	c.say(200, "GET /v1/jobs/{job}", "", "1")
	c.say(200, "DELETE /v1/jobs/{job}", "", "1")
	c.say(200, "DELETE /v1/tokens/{name}", "", "bo")
	issuer := newStandInIssuer(t)
	c.say(200, "POST /v1/issuers", `{"url": "`+issuer.URL+`", "name": "cms", "audience": "`+testAudience+`", "admin_groups": ["/ops"]}`)
	c.wantAnswer(t, issuer.token(nil), "GET /v1/whoami", "", 200, "ann@cms")
	for _, line := range []string{"GET /v1/issuers", "GET /v1/identities", "GET /v1/login", "DELETE /v1/issuers?issuer=cms"} {
		c.say(200, line, "")
	}
	c.say(200, "PUT /v1/queue/replicas/{address}", "", c.address)
	c.say(409, "DELETE /v1/queue/replicas/{address}", "", c.address)

	for path, item := range c.doc.Paths.Map() {
		for method, operation := range item.Operations() {
			if !c.made[operation] && !strings.HasPrefix(path, "/v1/pilot/") { // their bodies have no schema
				t.Errorf("%s %s was not tried", method, path)
			}
		}
	}
}
