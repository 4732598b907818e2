package cluster

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"hash/fnv"
	"os"
	"runtime/debug"
	"slices"

	"github.com/fxamacker/cbor/v2"
	"github.com/hashicorp/raft"
	"go.etcd.io/bbolt"
)

const (
	logFile      = "log.db"
	logPageBytes = 4096
)

var (
	entriesBucket = []byte("entries")
	headBucket    = []byte("head")
	headKey       = []byte("head")

	castagnoli  = crc32.MakeTable(crc32.Castagnoli)
	errChecksum = errors.New("wrong checksum")
)

// logHead is rewritten by every transaction. It says which entries must exist,
// so a lost entry or vote is noticed like a changed one.
type logHead struct {
	First  uint64            `cbor:"1,keyasint"` // 0 if the log is empty
	Last   uint64            `cbor:"2,keyasint"`
	Stable map[string][]byte `cbor:"3,keyasint"` // Raft's term and vote
}

func seal(record []byte) []byte {
	return binary.BigEndian.AppendUint32(record, crc32.Checksum(record, castagnoli))
}

func unseal(sealed []byte) ([]byte, error) {
	end := len(sealed) - crc32.Size
	if end < 1 {
		return nil, errors.New("missing")
	}
	if crc32.Checksum(sealed[:end], castagnoli) != binary.BigEndian.Uint32(sealed[end:]) {
		return nil, errChecksum
	}
	return sealed[:end], nil
}

func bigEndian(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

func putHead(tx *bbolt.Tx, head logHead) error {
	record, err := cbor.Marshal(head)
	if err != nil {
		return err
	}
	return tx.Bucket(headBucket).Put(headKey, seal(record))
}

func getHead(tx *bbolt.Tx) (head logHead, err error) {
	record, err := unseal(tx.Bucket(headBucket).Get(headKey))
	if err != nil {
		return head, fmt.Errorf("term and vote: %w", err)
	}
	err = cbor.Unmarshal(record, &head)
	return head, err
}

// An entry is stored as its index, term, type, data and checksum.
const entryHeadBytes = 8 + 8 + 1

func putEntry(entries *bbolt.Bucket, entry *raft.Log) error {
	record := make([]byte, 0, entryHeadBytes+len(entry.Data)+crc32.Size)
	record = binary.BigEndian.AppendUint64(record, entry.Index)
	record = binary.BigEndian.AppendUint64(record, entry.Term)
	record = append(append(record, byte(entry.Type)), entry.Data...)
	return entries.Put(record[:8], seal(record))
}

// getEntry returns an entry whose data lives only as long as the transaction.
func getEntry(tx *bbolt.Tx, index uint64) (raft.Log, error) {
	record, err := unseal(tx.Bucket(entriesBucket).Get(bigEndian(index)))
	if err == nil && (len(record) < entryHeadBytes || binary.BigEndian.Uint64(record) != index) {
		err = errors.New("another record is in its place")
	}
	if err != nil {
		return raft.Log{}, fmt.Errorf("entry %d: %w", index, err)
	}
	return raft.Log{Index: index, Term: binary.BigEndian.Uint64(record[8:]), Type: raft.LogType(record[16]), Data: record[entryHeadBytes:]}, nil
}

// Bolt would otherwise write its whole free list, which compaction makes long,
// with every commit.
func boltOptions() *bbolt.Options {
	return &bbolt.Options{PageSize: logPageBytes, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType, NoStatistics: true}
}

func createLog(path string, term uint64) error {
	db, err := openBolt(path, boltOptions())
	if err != nil {
		return err
	}
	err = db.Update(func(tx *bbolt.Tx) error {
		for _, name := range [][]byte{entriesBucket, headBucket} {
			if _, err := tx.CreateBucket(name); err != nil {
				return err
			}
		}
		return putHead(tx, logHead{Stable: map[string][]byte{"CurrentTerm": bigEndian(term)}})
	})
	return errors.Join(err, closeBolt(db))
}

var errBoltPanic = errors.New("a page is unreadable")

// guarded turns the panics and memory faults with which bolt meets a damaged
// page into an error.
func guarded(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w (%.200v)", errBoltPanic, cause)
		}
	}()
	return use()
}

// verifyLog reads the whole log, and returns its head and its entries' sizes.
// It comes before the log is opened for writing, because bolt then walks the
// pages in a goroutine whose panic nobody can catch.
func verifyLog(path string) (head logHead, sizes []int32, err error) {
	if err := verifyMetaPages(path); err != nil {
		return head, nil, err
	}
	err = guarded(func() error {
		db, err := openBolt(path, &bbolt.Options{ReadOnly: true})
		if err != nil {
			return err
		}
		defer db.Close()
		return db.View(func(tx *bbolt.Tx) error {
			if head, err = getHead(tx); err != nil {
				return err
			}
			if head.First == 0 {
				return nil // the log is empty
			}
			for index := head.First; index <= head.Last; index++ {
				entry, err := getEntry(tx, index)
				if err != nil {
					return err
				}
				sizes = append(sizes, int32(len(entry.Data)))
			}
			return nil
		})
	})
	return head, sizes, err
}

// verifyMetaPages demands both of bolt's roots. Given one bad root, bolt falls
// back to the other and silently forgets an acknowledged transaction. A root
// lies within one sector, so a power cut cannot tear it.
func verifyMetaPages(path string) error {
	const pageHeadBytes, metaBytes = 16, 56
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	for page := range int64(2) {
		meta := make([]byte, metaBytes+8)
		if _, err := file.ReadAt(meta, page*logPageBytes+pageHeadBytes); err != nil {
			return fmt.Errorf("page %d: %w", page, err)
		}
		sum := fnv.New64a()
		sum.Write(meta[:metaBytes])
		if !slices.Equal(binary.NativeEndian.AppendUint64(nil, sum.Sum64()), meta[metaBytes:]) {
			return fmt.Errorf("page %d: %w", page, errChecksum)
		}
	}
	return nil
}
