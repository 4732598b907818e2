package state

import (
	"encoding/binary"
	"fmt"
	"reflect"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/codec"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
)

// In a page, a record that has only the usual fields is packed: it holds their values in a fixed order,
// which is several times as fast to write and read as CBOR. Any other record is CBOR, so a new
// field needs no change here. The first byte tells them apart, as no CBOR map starts with packedRecord.
const packedRecord = 0

// packer writes the fields that it is shown and clears them, or else reads them.
type packer struct {
	reading bool
	// data is what has been written, or what is left to read. While reading, text has the same bytes.
	data []byte
	text string
}

func (p *packer) record(r *record) {
	packText(p, &r.Reason)
	packNumber(p, &r.Failures)
	packList(p, &r.History, (*packer).attempt)
	packList(p, &r.Outputs, (*packer).file)
}

func (p *packer) attempt(a *attempt) {
	packNumber(p, &a.Number)
	p.flag(&a.Exited)
	packNumber(p, &a.ExitCode)
	packText(p, &a.End)
	packText(p, &a.Reason)
	packText(p, &a.Site)
	packText(p, &a.Pilot)
	packNumber(p, &a.Started)
	packNumber(p, &a.Finished)
	packNumber(p, &a.CPUTime)
	packNumber(p, &a.PeakMemory)
	packText(p, &a.Stdout)
	packText(p, &a.Stderr)
	packText(p, &a.Host)
}

func (p *packer) file(f *api.File) {
	packText(p, &f.Name)
	packText(p, &f.CID)
	packNumber(p, &f.Size)
	p.flag(&f.Executable)
	p.flag(&f.Folder)
	packText(p, &f.Store)
	p.flag(&f.Temp)
}

func packNumber[T ~int | ~int16 | ~int32 | ~int64](p *packer, field *T) {
	if !p.reading {
		p.data = binary.AppendVarint(p.data, int64(*field))
		*field = 0
		return
	}
	value, n := binary.Varint(p.data)
	if n <= 0 {
		pages.Must(errBadPage)
	}
	p.data = p.data[n:]
	*field = T(value)
}

func (p *packer) flag(field *bool) {
	number := 0
	if *field {
		number = 1
	}
	packNumber(p, &number)
	*field = number != 0
}

// length packs the length of a text or a list. Each of its items takes a byte or more.
func (p *packer) length(length int) int {
	packNumber(p, &length)
	if length < 0 || length > len(p.data) {
		pages.Must(errBadPage)
	}
	return length
}

func packText[T ~string](p *packer, field *T) {
	length := p.length(len(*field))
	if !p.reading {
		p.data = append(p.data, *field...)
		*field = ""
		return
	}
	start := len(p.text) - len(p.data)
	*field = T(p.text[start : start+length])
	p.data = p.data[length:]
}

// packList leaves a list that it writes in place if any item has more than the usual fields.
func packList[T comparable](p *packer, field *[]T, packItem func(*packer, *T)) {
	length := p.length(len(*field))
	if p.reading {
		if length > 0 {
			*field = make([]T, length)
		}
		for i := range *field {
			packItem(p, &(*field)[i])
		}
		return
	}
	var zero T
	for _, item := range *field {
		packItem(p, &item)
		if item != zero {
			return
		}
	}
	*field = nil
}

// appendRecord appends a record as a page holds it.
func appendRecord(data []byte, r *record) ([]byte, error) {
	p := packer{data: append(data, packedRecord)}
	rest := *r
	p.record(&rest)
	if reflect.ValueOf(&rest).Elem().IsZero() {
		return p.data, nil
	}
	encoded, err := codec.Marshal(r)
	return append(data, encoded...), err
}

// decodeRecord returns nil for no bytes.
func decodeRecord(encoded []byte) *record {
	if len(encoded) == 0 {
		return nil
	}
	r := new(record)
	if encoded[0] == packedRecord {
		p := packer{reading: true, data: encoded[1:], text: string(encoded)}
		p.record(r)
	} else if err := codec.UnmarshalStrictly(encoded, r); err != nil {
		pages.Must(fmt.Errorf("%w: %w", errBadPage, err))
	}
	return r
}
