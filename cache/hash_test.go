package cache

import (
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestEitherKindOfCIDIsHeldAgainstWhatAPeerSends(t *testing.T) {
	// The sums of "abc".
	for want, n := range map[string]naming{
		"ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad": bySHA256,
		"6437b3ac38465133ffb63b75273a8db548c558465d79db03fd359c6cd5bd9d85": byBLAKE3,
	} {
		site, f := openSite(t, 3), &file{data: []byte("abc")}
		path := filepath.Join(t.TempDir(), "output")
		must(t, os.WriteFile(path, f.data, 0o644))
		cid, _, _, err := site[0].adopt(path, n, true)
		must(t, err)
		if _, sum, err := parseCID(cid); err != nil || hex.EncodeToString(sum[:]) != want {
			t.Fatalf("%s holds the sum %x, want %s: %v", cid, sum, want, err)
		}
		f.cid = cid
		f.expect(t, site[1], f.temporary(site[0].overlay.Self()), Peer)
		f.expect(t, site[1], f.temporary(), Local)

		for _, holder := range site[:2] {
			must(t, os.WriteFile(holder.lookup(cid).path, []byte("abd"), 0))
		}
		if _, _, err := site[2].Place(t.Context(), f.temporary(site[0].overlay.Self(), site[1].overlay.Self()), path); !errors.Is(err, ErrUnavailable) {
			t.Errorf("with only damaged copies of %s: %v", cid, err)
		}
	}
}
