package api

import (
	"crypto/sha256"
	"fmt"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
)

// CID names the content that has the given SHA-256 sum.
func CID(sum [sha256.Size]byte) string { return cidOf(multihash.SHA2_256, sum) }

// TempCID names the content that has the given BLAKE3 sum. Only a temp file,
// which no storage holds, may have such a name.
func TempCID(sum [sha256.Size]byte) string { return cidOf(multihash.BLAKE3, sum) }

// ParseCID returns the SHA-256 sum in a CID. It accepts only the spelling that
// CID gives, so text that passes is safe as a file name.
func ParseCID(text string) ([sha256.Size]byte, error) { return sumOf(multihash.SHA2_256, text) }

// ParseTempCID is to TempCID as ParseCID is to CID.
func ParseTempCID(text string) ([sha256.Size]byte, error) { return sumOf(multihash.BLAKE3, text) }

func cidOf(code byte, sum [sha256.Size]byte) string {
	return cid.NewCidV1(cid.Raw, append([]byte{code, sha256.Size}, sum[:]...)).String()
}

func sumOf(code byte, text string) (sum [sha256.Size]byte, err error) {
	if parsed, err := cid.Decode(text); err == nil && len(parsed.Hash()) == 2+sha256.Size {
		copy(sum[:], parsed.Hash()[2:])
		if cidOf(code, sum) == text {
			return sum, nil
		}
	}
	return sum, fmt.Errorf("%.80q is not a CID (version 1, raw, %s, base 32)", text, multihash.Codes[uint64(code)])
}

// CheckCID refuses a CID that the file cannot have. A folder needs none.
func (f *File) CheckCID() error {
	if f.Folder {
		return nil
	}
	if f.Temp && !f.Stored {
		if _, err := ParseTempCID(f.CID); err == nil {
			return nil
		}
	}
	_, err := ParseCID(f.CID)
	return err
}
