package cache

import (
	"crypto/sha256"
	"hash"
	"math/rand/v2"
	"runtime"

	"github.com/zeebo/xxh3"
	"lukechampine.com/blake3"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// naming is a way to make a file's CID.
type naming struct {
	newHash func() hash.Hash
	cid     func(sum [sha256.Size]byte) string
}

var (
	bySHA256 = naming{sha256.New, api.CID}
	byBLAKE3 = naming{func() hash.Hash { return blake3.New(sha256.Size, nil) }, api.TempCID}
)

// tempNaming is the faster one. Hashing is most of what a pilot does for a temp
// file. BLAKE3 beats even the processor's own SHA-256 where it has vector code.
func tempNaming() naming {
	if runtime.GOARCH == "amd64" {
		return byBLAKE3
	}
	return bySHA256
}

// parseCID returns how a CID was made, and its sum. A URL, whose CID is empty, has no sum yet.
func parseCID(cid string) (naming, [sha256.Size]byte, error) {
	if cid == "" {
		return bySHA256, [sha256.Size]byte{}, nil
	}
	sum, err := api.ParseCID(cid)
	if err != nil {
		if sum, err := api.ParseTempCID(cid); err == nil {
			return byBLAKE3, sum, nil
		}
	}
	return bySHA256, sum, err
}

// A file's bytes are checked against its CID once, as they enter the cache, and sealed
// then with a hash under a key that only this process knows. A later use checks the
// seal, which is several times as fast, unless the file is stillInMemory.
var sealKey = rand.Uint64()

// sealer makes a seal, and a CID too if it has a naming.
type sealer struct {
	seal *xxh3.Hasher
	naming
	sum hash.Hash
}

func newSealer(n naming) *sealer {
	s := &sealer{seal: xxh3.NewSeed(sealKey), naming: n}
	if n.newHash != nil {
		s.sum = n.newHash()
	}
	return s
}

// write ignores errors, of which hashes have none.
func (s *sealer) write(p []byte) {
	_, _ = s.seal.Write(p)
	if s.sum != nil {
		s.sum.Write(p)
	}
}

func (s *sealer) finish(e *entry) {
	s.sum.Sum(e.sum[:0])
	e.cid = s.cid(e.sum)
	e.seal = s.seal.Sum128()
}
