package batch

import "path/filepath"

// isolationFlags have a pilot hide every copy of a token that the factory knows of, with the scripts,
// logs and program beside it. The pilot itself hides the file that it reads, which HTCondor has copied.
func (t *Target) isolationFlags() []string {
	if !t.site.Isolate {
		return nil
	}
	flags := []string{"--isolate"}
	if t.Host != "" {
		// The folder above holds the spool folders of all sites and factories on that host.
		flags = append(flags, "--hide="+filepath.Dir(t.dir))
	}
	// Another host may share a file system with this one.
	for _, path := range append([]string{t.owner.Dir}, t.owner.TokenFiles...) {
		flags = append(flags, "--hide="+path)
	}
	return flags
}
