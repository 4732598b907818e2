package api

import (
	"fmt"
	"io"
	"log/slog"
	"maps"
	"slices"
	"strings"
)

// OutputsFolder is the folder of a storage entry that holds outputs, as
// OWNER/CID. No input's URL may pass through a folder of this name.
const OutputsFolder = "gaggle-outputs"

// MaxStorageEntries bounds a StorageList.
const MaxStorageEntries = 256

// StorageSecret is a credential. It prints and logs as a placeholder.
type StorageSecret string

const redacted = "[redacted]"

// Format implements fmt.Formatter.
func (StorageSecret) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, redacted) }

// LogValue implements slog.LogValuer.
func (StorageSecret) LogValue() slog.Value { return slog.StringValue(redacted) }

// Storage is a place that inputs are read from, and outputs perhaps written to.
// Its files are on the node that uses it, and secrets are read from them at each use.
type Storage struct {
	Name string `json:"name"`
	// URL is the prefix that it serves.
	URL string `json:"url"`
	// Sites can reach it. Empty means all.
	Sites []string `json:"sites,omitempty"`
	// Outputs says that those sites' outputs go here.
	Outputs bool `json:"outputs,omitempty"`

	// Token is a bearer token, or the session token of temporary S3 keys.
	Token     StorageSecret `json:"token,omitempty"`
	TokenFile string        `json:"token_file,omitempty"`
	// DiscoverToken takes the bearer token from where WLCG Bearer Token Discovery finds it on the node.
	DiscoverToken bool `json:"discover_token,omitempty" level:"2"`
	// CertFile holds an X.509 client certificate and its chain. It also holds the key, as a proxy file does, unless KeyFile is set.
	CertFile string `json:"cert_file,omitempty" level:"2"`
	KeyFile  string `json:"key_file,omitempty" level:"2"`
	// DiscoverProxy takes the client certificate from $X509_USER_PROXY or /tmp/x509up_uUID on the node.
	DiscoverProxy bool `json:"discover_proxy,omitempty" level:"2"`
	// CAFile is a file or a folder of the certificates to trust besides the system's.
	CAFile string `json:"ca_file,omitempty"`
	// TrustedHosts (HOST or *.DOMAIN) get the credentials too when the server redirects to them.
	TrustedHosts []string `json:"trusted_hosts,omitempty"`

	// Endpoint is the http or https URL of an S3 service.
	Endpoint      string        `json:"endpoint,omitempty"`
	Region        string        `json:"region,omitempty"`
	AccessKey     StorageSecret `json:"access_key,omitempty"`
	AccessKeyFile string        `json:"access_key_file,omitempty"`
	SecretKey     StorageSecret `json:"secret_key,omitempty"`
	SecretKeyFile string        `json:"secret_key_file,omitempty"`

	// Commands serve any other scheme. Those for root:// may be left out.
	Commands *StorageCommands `json:"commands,omitempty"`
	// Env is added to the commands' environment.
	Env map[string]StorageSecret `json:"env,omitempty"`
}

// StorageCommands are argument lists, run with no shell. In them {url} and
// {path} stand for the file, and {to_url} and {to_path} for its new name.
type StorageCommands struct {
	Read   []string `json:"read"`            // prints the file
	Write  []string `json:"write,omitempty"` // stores standard input, making folders
	Rename []string `json:"rename,omitempty"`
	Delete []string `json:"delete,omitempty"`
	Exists []string `json:"exists,omitempty"` // succeeds if the file is there
	// NotFound and Denied are texts by which a failed command's standard error
	// shows that another try will not help.
	NotFound []string `json:"not_found,omitempty"`
	Denied   []string `json:"denied,omitempty"`
}

func (s Storage) String() string { return "storage " + s.Name }

// LogValue implements slog.LogValuer.
func (s Storage) LogValue() slog.Value { return slog.StringValue(s.Name) }

// Serves reports whether a URL lies under the entry's, and gives the rest of
// its path, decoded. It serves no URL that StorageList.SitesOfURL refuses.
func (s Storage) Serves(url string) (rest string, ok bool) {
	at, err := parseLocation(url)
	if err != nil {
		return "", false
	}
	return s.serves(at)
}

func (s Storage) serves(at location) (rest string, ok bool) {
	prefix, err := parseLocation(s.URL)
	if err != nil || at.scheme != prefix.scheme || at.host != prefix.host {
		return "", false
	}
	n := len(prefix.segments)
	if len(at.segments) < n || !slices.Equal(at.segments[:n], prefix.segments) {
		return "", false
	}
	return strings.Join(at.segments[n:], "/"), true
}

// StorageList is a pool's storage besides the built-in store.
type StorageList []Storage

// LogValue implements slog.LogValuer.
func (l StorageList) LogValue() slog.Value { return slog.StringValue(fmt.Sprint([]Storage(l))) }

// ForSite returns the entries that a site can reach, with their secrets.
func (l StorageList) ForSite(site string) StorageList {
	var reached StorageList
	for _, s := range l {
		if len(s.Sites) == 0 || slices.Contains(s.Sites, site) {
			reached = append(reached, s)
		}
	}
	return reached
}

// OutputsOf names the entry that takes a site's outputs: the site's own, else
// the pool's, else "" for the built-in store.
func (l StorageList) OutputsOf(site string) string {
	name := ""
	for _, s := range l {
		if s.Outputs && slices.Contains(s.Sites, site) {
			return s.Name
		}
		if s.Outputs && len(s.Sites) == 0 {
			name = s.Name
		}
	}
	return name
}

// UsedBy names the entries that a task at a site reads from, and those that take its outputs and checkpoints.
func (l StorageList) UsedBy(task *Task, site string) (names []string) {
	outputs := []string{l.OutputsOf(site), l.OutputsOf("")}
	for _, s := range l.ForSite(site) {
		holds := func(input TaskInput) bool {
			if input.URL == "" {
				return input.Store == s.Name
			}
			_, serves := s.Serves(input.URL)
			return serves
		}
		if slices.Contains(outputs, s.Name) || slices.ContainsFunc(task.Inputs, holds) {
			names = append(names, s.Name)
		}
	}
	return names
}

// SitesOfURL returns the sites that may read a URL, sorted, or nil for all. It
// fails if none may. An HTTP or WebDAV URL under no entry is read anonymously.
func (l StorageList) SitesOfURL(url string) (sites []string, err error) {
	at, err := parseLocation(url)
	if err != nil {
		return nil, err
	}
	for _, s := range l {
		if _, ok := s.serves(at); ok {
			if len(s.Sites) == 0 {
				return nil, nil
			}
			sites = append(sites, s.Sites...)
		}
	}
	if sites == nil && !at.isWeb() {
		return nil, fmt.Errorf("%.300q is in none of the pool's storage: ask the operator to list its folder", url)
	}
	slices.Sort(sites)
	return slices.Compact(sites), nil
}

// SitesOfStore returns the sites that can reach an entry, or nil for all. The
// built-in store, "", is reached by all.
func (l StorageList) SitesOfStore(name string) (sites []string, ok bool) {
	for _, s := range l {
		if s.Name == name {
			return append([]string(nil), s.Sites...), true
		}
	}
	return nil, name == ""
}

// Redacted returns a copy that has a placeholder for each secret.
func (l StorageList) Redacted() StorageList {
	l = slices.Clone(l)
	for i := range l {
		s := &l[i]
		for _, secret := range []*StorageSecret{&s.Token, &s.AccessKey, &s.SecretKey} {
			if *secret != "" {
				*secret = redacted
			}
		}
		s.Env = maps.Clone(s.Env)
		for name := range s.Env {
			s.Env[name] = redacted
		}
	}
	return l
}
