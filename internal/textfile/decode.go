package textfile

import (
	"bytes"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// Decoder reads UTF-8, UTF-16 and UTF-32. The zero Decoder refuses all else.
type Decoder struct {
	// Warnf, if set, lets a file that is not UTF-8 be read as Windows-1252, and is told of that guess.
	Warnf func(at Pos, format string, args ...any)
	// ReplaceDamage reads what is invalid in UTF-16 or UTF-32 as U+FFFD.
	ReplaceDamage bool
}

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// Decode turns a file's bytes into text.
func (d Decoder) Decode(name string, data []byte) (File, error) {
	file := File{Name: name}
	if startsWith(data, "PK\x03\x04") || startsWith(data, "\xd0\xcf\x11\xe0") {
		return File{}, file.At(1).Errorf("this is a workbook or an archive, not text: save it as CSV")
	}
	if wide := wideEncoding(data); wide != nil {
		decoded, err := wide.NewDecoder().Bytes(data)
		damaged := bytes.ContainsRune(decoded, utf8.RuneError) && !d.ReplaceDamage
		if err != nil || damaged {
			return File{}, file.At(1).Errorf("the file looks like UTF-16 or UTF-32 but is damaged: save it as UTF-8")
		}
		data = decoded
	}
	file.Text = lineEnds.Replace(string(data))
	if i := strings.IndexByte(file.Text, 0); i >= 0 {
		return File{}, file.AtOffset(i).Errorf("this is not a text file: it holds a NUL byte")
	}
	if !utf8.ValidString(file.Text) {
		var err error
		if file.Text, err = d.fromWindows1252(file); err != nil {
			return File{}, err
		}
	}
	// Files that were joined carry a byte-order mark at the start of each part, and DOS ends a file with Ctrl-Z.
	file.Text = strings.TrimLeft(file.Text, "\ufeff")
	file.Text = strings.ReplaceAll(file.Text, "\n\ufeff", "\n")
	file.Text = strings.TrimRight(file.Text, "\x1a")
	return file, nil
}

// NewReader is for a file too large to decode at once. It drops a byte-order
// mark and decodes the UTF-16 that one may announce, and leaves all else as it is.
func NewReader(r io.Reader) io.Reader {
	return transform.NewReader(r, unicode.BOMOverride(transform.Nop))
}

func startsWith(data []byte, mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }

// wideEncoding returns the kind of UTF-16 or UTF-32 that data is in, or nil.
func wideEncoding(data []byte) encoding.Encoding {
	switch {
	case startsWith(data, "\xff\xfe\x00\x00"), startsWith(data, "\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case startsWith(data, "\xff\xfe"), startsWith(data, "\xfe\xff"):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case isUnmarkedUTF16(data, 1):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case isUnmarkedUTF16(data, 0):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// isUnmarkedUTF16 looks for the zero that UTF-16 puts beside an ASCII character: in the
// first character, or in most of them. High is the index of the high byte in each pair.
func isUnmarkedUTF16(data []byte, high int) bool {
	if len(data) < 2 {
		return false
	}
	low := 1 - high
	if data[high] == 0 && data[low] >= '\t' && data[low] <= '~' {
		return true
	}
	var zeros [2]int
	head := data[:min(len(data), 512)]
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	return zeros[low] == 0 && zeros[high] > len(head)/4
}

// fromWindows1252 decodes text that is not UTF-8, if the decoder may guess.
func (d Decoder) fromWindows1252(file File) (string, error) {
	offset, mixed := firstInvalid(file.Text)
	at := file.AtOffset(offset)
	if d.Warnf == nil {
		return "", at.Errorf("this is not UTF-8 text: save the file as UTF-8")
	}
	if mixed {
		return "", at.Errorf("the file mixes UTF-8 with another encoding, first on this line: save all of it as UTF-8")
	}
	text, _ := charmap.Windows1252.NewDecoder().String(file.Text) // every byte decodes
	first, _ := utf8.DecodeRuneInString(text[offset:])
	d.Warnf(at, "the file is not UTF-8, so it is read as Windows-1252: if %q is wrong here, save it as UTF-8", first)
	return text, nil
}

// firstInvalid finds the first byte that is not UTF-8. Mixed says that other
// characters beyond ASCII are, so that no one encoding reads the whole text.
func firstInvalid(text string) (offset int, mixed bool) {
	offset = -1
	for i := 0; i < len(text); {
		r, size := utf8.DecodeRuneInString(text[i:])
		if size > 1 {
			mixed = true
		} else if r == utf8.RuneError && offset < 0 {
			offset = i
		}
		i += size
	}
	return offset, mixed
}
