// Package codec fixes the CBOR settings of the queue's log, snapshots and pilot routes.
package codec

import (
	"io"

	"github.com/fxamacker/cbor/v2"
)

// The options are constant, so building the modes cannot fail.
var (
	encoding, _ = cbor.EncOptions{Time: cbor.TimeRFC3339Nano, Sort: cbor.SortBytewiseLexical}.EncMode()
	decoding    = newDecoding(cbor.ExtraDecErrorNone)
	// A replica must not pass over a key in its log or snapshot.
	strictDecoding = newDecoding(cbor.ExtraDecErrorUnknownField)
)

func newDecoding(errors cbor.ExtraDecErrorCond) cbor.DecMode {
	mode, _ := cbor.DecOptions{
		// Lengths are bounded by the size of the input, which each reader limits.
		MaxArrayElements: 1 << 26, MaxMapPairs: 1 << 24,
		// File names on Linux need not be UTF-8.
		UTF8:              cbor.UTF8DecodeInvalid,
		FieldNameMatching: cbor.FieldNameMatchingCaseSensitive, ExtraReturnErrors: errors,
	}.DecMode()
	return mode
}

// Marshal encodes a value. Equal values give equal bytes.
func Marshal[T any](value *T) ([]byte, error) { return encoding.Marshal(value) }

// Unmarshal decodes data into value.
func Unmarshal[T any](data []byte, value *T) error { return decoding.Unmarshal(data, value) }

// UnmarshalStrictly is Unmarshal, but fails on a key that value has no field for.
func UnmarshalStrictly[T any](data []byte, value *T) error {
	return strictDecoding.Unmarshal(data, value)
}

// NewEncoder writes a sequence of values.
func NewEncoder(w io.Writer) *cbor.Encoder { return encoding.NewEncoder(w) }

// NewDecoder reads a sequence of values, strictly.
func NewDecoder(r io.Reader) *cbor.Decoder { return strictDecoding.NewDecoder(r) }
