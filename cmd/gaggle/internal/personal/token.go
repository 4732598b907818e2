package personal

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/privatefile"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// readdressTokens points the folder's tokens at the pool's addresses.
func (p Pool) readdressTokens(addresses []string) error {
	for _, name := range []string{adminFile, pilotFile} {
		token, err := api.LoadToken(p.path(name))
		if err != nil {
			return err
		}
		token.Replicas = addresses
		if name == adminFile {
			token.Personal = true
			token.Folder = p.Dir
		}
		if err := privatefile.Replace(p.path(name), token.File()); err != nil {
			return err
		}
	}
	return nil
}

// InstallToken copies the pool's token to where commands look for one, unless another
// token is there. It tells the user which token commands will use.
func (p Pool) InstallToken() error {
	own, err := api.LoadToken(p.path(adminFile))
	if err != nil {
		return err
	}
	inUse, installErr := install(own)
	named := os.Getenv("GAGGLE_TOKEN_FILE")
	cure := "To use this pool:  export GAGGLE_TOKEN_FILE=" + shellWord(p.path(adminFile))
	if named != "" {
		inUse = named
	} else if installErr != nil {
		p.Warn(fmt.Sprintf("cannot install the pool's token: %v\n%s", installErr, cure))
		return nil
	}
	token, err := api.LoadToken(inUse)
	switch {
	case err == nil && token.CA == own.CA:
		p.Say("Commands use this pool, with the token " + inUse + ".")
	case named != "":
		p.Warn(fmt.Sprintf("commands still use %s, which GAGGLE_TOKEN_FILE names, and which is not for this pool.\n%s", inUse, cure))
	default:
		p.Warn(fmt.Sprintf("commands still use your existing token %s, which is not for this pool.\n%s", inUse, cure))
	}
	return nil
}

// install writes the usual token file if there is none, or if it is an earlier token
// of the pool in the same folder. It returns that file's path.
func install(own api.Token) (path string, err error) {
	config, err := os.UserConfigDir()
	if err != nil {
		return "", err
	}
	path = filepath.Join(config, "gaggle", "token")
	if exists(path) {
		there, err := api.LoadToken(path)
		isEarlierCopy := there.Folder == own.Folder || there.Secret == own.Secret
		if err != nil || !there.Personal || !isEarlierCopy {
			return path, nil
		}
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return path, err
	}
	return path, privatefile.Replace(path, own.File())
}
