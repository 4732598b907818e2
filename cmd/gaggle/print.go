package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// printable spells out the characters by which a user's text could steer a terminal.
func printable(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

func printableLines(text string) string {
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		lines[i] = printable(strings.ReplaceAll(line, "\t", "    "))
	}
	return strings.Join(lines, "\n")
}

// say writes a line of progress, which is no result, to stderr.
func say(format string, args ...any) {
	fmt.Fprintln(statusLine, printableLines(fmt.Sprintf(format, args...)))
}

func warn(format string, args ...any) { say("warning: "+format, args...) }

// sayText and warnText are say and warn as the packages under internal take them.
func sayText(text string)  { say("%s", text) }
func warnText(text string) { warn("%s", text) }

// newLog logs to stderr from the level in $GAGGLE_LOG, or else from the given one.
func newLog(level slog.Level) *slog.Logger {
	if text := os.Getenv("GAGGLE_LOG"); text != "" {
		_ = level.UnmarshalText([]byte(text)) // an unknown name leaves the level as it is
	}
	return slog.New(slog.NewTextHandler(statusLine, &slog.HandlerOptions{Level: level}))
}

func printJSON[T any](value T) error {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	_, err := os.Stdout.Write(printableJSON(text.Bytes()))
	return err
}

// printableJSON escapes the controls beyond ASCII's first 32, which JSON lets through and a terminal obeys.
func printableJSON(text []byte) []byte {
	out := make([]byte, 0, len(text))
	for _, r := range string(text) {
		if r <= '~' || unicode.IsGraphic(r) {
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}

// printableStream passes on a task's output with every control spelt out but those that lay out lines.
type printableStream struct {
	out     io.Writer
	pending []byte // the start of a character
}

func (p *printableStream) Write(data []byte) (int, error) {
	var shown []byte
	rest := append(p.pending, data...)
	for utf8.FullRune(rest) {
		r, size := utf8.DecodeRune(rest)
		rest = rest[size:]
		if r == '\n' || r == '\t' || r == '\r' {
			shown = append(shown, byte(r))
		} else {
			shown = append(shown, printable(string(r))...)
		}
	}
	p.pending = bytes.Clone(rest)
	_, err := p.out.Write(shown)
	return len(data), err
}
