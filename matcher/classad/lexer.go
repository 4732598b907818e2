package classad

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

type tokenKind uint8

const (
	tokenEnd tokenKind = iota
	tokenNumber
	tokenString
	tokenWord
	tokenQuotedName
	tokenSymbol
)

type token struct {
	kind   tokenKind
	text   string // with quotes and escapes resolved
	offset int
}

func (t token) describe() string {
	switch t.kind {
	case tokenEnd:
		return "the end of the expression"
	case tokenString:
		return "the string " + excerpt(t.text)
	}
	return excerpt(t.text)
}

// excerpt quotes the user's text for a message.
func excerpt(s string) string {
	const most = 40
	if utf8.RuneCountInString(s) > most {
		return fmt.Sprintf("%.*q...", most, s)
	}
	return fmt.Sprintf("%q", s)
}

// symbols has every symbol ahead of its prefixes.
var symbols = strings.Fields("=?= =!= >>> == != <= >= << >> && || + - * / % < > ! ~ & | ^ ? : ( ) [ ] { } , ; . =")

// lexer keeps its first error and then yields only tokenEnd, so the parser
// winds down with no check after each step.
type lexer struct {
	source string
	offset int
	token  token
	err    error
}

func (l *lexer) fail(offset int, format string, args ...any) {
	if l.err == nil {
		l.err = fmt.Errorf("%s: %s", l.position(offset), fmt.Sprintf(format, args...))
	}
	l.offset = len(l.source)
	l.token = token{offset: l.offset}
}

func (l *lexer) position(offset int) string {
	before := l.source[:offset]
	column := 1 + utf8.RuneCountInString(before[strings.LastIndexByte(before, '\n')+1:])
	if line := 1 + strings.Count(before, "\n"); line > 1 {
		return fmt.Sprintf("line %d, column %d", line, column)
	}
	return fmt.Sprintf("column %d", column)
}

func (l *lexer) advance() {
	l.skipBlanks()
	rest := l.source[l.offset:]
	switch {
	case rest == "":
		l.token = token{offset: len(strings.TrimRight(l.source, whitespace))}
	case isDigit(rest[0]), len(rest) > 1 && rest[0] == '.' && isDigit(rest[1]):
		l.scanNumber(rest)
	case isWordByte(rest[0]):
		l.take(tokenWord, span(rest, isWordByte))
	case rest[0] == '"':
		l.scanQuoted(tokenString, rest)
	case rest[0] == '\'':
		l.scanQuoted(tokenQuotedName, rest)
	default:
		l.scanSymbol(rest)
	}
}

func (l *lexer) take(kind tokenKind, length int) {
	l.token = token{kind: kind, text: l.source[l.offset : l.offset+length], offset: l.offset}
	l.offset += length
}

const whitespace = " \t\r\n\f\v"

func (l *lexer) skipBlanks() {
	for {
		rest := strings.TrimLeft(l.source[l.offset:], whitespace)
		l.offset = len(l.source) - len(rest)
		switch {
		case strings.HasPrefix(rest, "//"):
			l.offset += span(rest, func(c byte) bool { return c != '\n' })
		case strings.HasPrefix(rest, "/*"):
			length := strings.Index(rest[2:], "*/")
			if length < 0 {
				l.fail(l.offset, "this comment has no closing */")
				return
			}
			l.offset += length + len("/**/")
		default:
			return
		}
	}
}

func (l *lexer) scanSymbol(rest string) {
	if after := strings.TrimLeft(rest[1:], whitespace); rest[0] == '?' && strings.HasPrefix(after, ":") {
		l.take(tokenSymbol, len(rest)-len(after)+1)
		l.token.text = "?:"
		return
	}
	for _, symbol := range symbols {
		if strings.HasPrefix(rest, symbol) {
			l.take(tokenSymbol, len(symbol))
			return
		}
	}
	r, size := utf8.DecodeRuneInString(rest)
	hint := ""
	switch r {
	case '“', '”', '„', '‘', '’':
		hint = `; write a string between plain " marks`
	case '$':
		hint = "; write an attribute's name without it"
	case '#':
		hint = "; a comment starts with //"
	}
	l.fail(l.offset, "unexpected character %q%s", rest[:size], hint)
}

func (l *lexer) scanNumber(rest string) {
	length := decimalLength(rest)
	if len(rest) > 2 && equalFold(rest[:2], "0x") && isHexDigit(rest[2]) {
		length = 2 + span(rest[2:], isHexDigit)
	}
	if tail := span(rest[length:], func(c byte) bool { return isWordByte(c) || c == '.' }); tail > 0 {
		l.fail(l.offset, "%s is not a number; numbers take no unit, and text needs double quotes", excerpt(rest[:length+tail]))
		return
	}
	l.take(tokenNumber, length)
}

// decimalLength measures the unsigned decimal number that starts s, if any.
func decimalLength(s string) int {
	length := span(s, isDigit)
	if strings.HasPrefix(s[length:], ".") {
		fraction := span(s[length+1:], isDigit)
		if length+fraction > 0 {
			length += 1 + fraction
		}
	}
	if length == 0 || length == len(s) || lower(s[length]) != 'e' {
		return length
	}
	exponent := length + 1
	if exponent < len(s) && (s[exponent] == '+' || s[exponent] == '-') {
		exponent++
	}
	if digits := span(s[exponent:], isDigit); digits > 0 {
		return exponent + digits
	}
	return length
}

func (l *lexer) scanQuoted(kind tokenKind, rest string) {
	var text []byte
	for i := 1; i < len(rest); {
		c := rest[i]
		length := 1
		if c == rest[0] {
			l.take(kind, i+1)
			l.token.text = string(text)
			return
		}
		if c == '\\' {
			c, length = unescape(rest[i:])
		}
		text = append(text, c)
		i += length
	}
	l.fail(l.offset, "this %c is never closed", rest[0])
}

// unescape reads the escape that starts s. An unknown one keeps its backslash,
// so that the "\d+\.\d+" and "\1" of submit files mean what they do there.
func unescape(s string) (c byte, length int) {
	if len(s) > 1 {
		if i := strings.IndexByte(`ntr\"'`, s[1]); i >= 0 {
			return "\n\t\r\\\"'"[i], 2
		}
	}
	if len(s) > 3 && s[1] <= '3' && span(s[1:4], isOctalDigit) == 3 {
		return (s[1]-'0')<<6 | (s[2]-'0')<<3 | (s[3] - '0'), 4
	}
	return '\\', 1
}

// span counts the bytes at the start of s that pass the test.
func span(s string, test func(byte) bool) int {
	for i := range len(s) {
		if !test(s[i]) {
			return i
		}
	}
	return len(s)
}

func isDigit(c byte) bool      { return '0' <= c && c <= '9' }
func isHexDigit(c byte) bool   { return isDigit(c) || 'a' <= lower(c) && lower(c) <= 'f' }
func isOctalDigit(c byte) bool { return '0' <= c && c <= '7' }
func isLetter(c byte) bool     { return 'a' <= lower(c) && lower(c) <= 'z' }
func isWordByte(c byte) bool   { return isDigit(c) || isLetter(c) || c == '_' }

func keyword(word string) (Value, bool) {
	switch {
	case equalFold(word, "true"):
		return Bool(true), true
	case equalFold(word, "false"):
		return Bool(false), true
	case equalFold(word, "error"):
		return errorValue, true
	}
	return undefinedValue, equalFold(word, "undefined")
}

// scopeNamed returns the scope that word stands for before a dot or a bracket.
func scopeNamed(word string) scope {
	switch {
	case equalFold(word, "my"), equalFold(word, "self"):
		return scopeMy
	case equalFold(word, "target"), equalFold(word, "other"):
		return scopeTarget
	}
	return scopeAny
}
