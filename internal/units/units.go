// Package units reads and writes sizes and durations as people spell them.
package units

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const number = `(\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})`

var (
	sizePattern  = regexp.MustCompile(`^` + number + `\s*(?:([kmgtp])(?:i?b|i)?|(b|bytes?))?$`)
	partPattern  = regexp.MustCompile(`^` + number + `\s*([a-zµ]+)\s*`)
	clockPattern = regexp.MustCompile(`^(?:(\d{1,6})-)?(\d{1,7}):([0-5]\d):([0-5]\d)$`)
)

// scale returns decimal × unit, rounded up.
func scale(decimal string, unit int64) (int64, bool) {
	r, ok := new(big.Rat).SetString(decimal)
	if !ok {
		return 0, false
	}
	n := new(big.Int).Mul(r.Num(), big.NewInt(unit))
	n.Add(n, r.Denom()).Sub(n, big.NewInt(1)).Quo(n, r.Denom())
	return n.Int64(), n.IsInt64()
}

// Size reads a size in which K, M, G, T and P are powers of 1024. A bare number
// counts in defaultUnit bytes, and is refused if that is zero.
func Size(text string, defaultUnit int64) (int64, error) {
	m := sizePattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if m == nil {
		return 0, fmt.Errorf("%.40q is not a size: write it like 512M, 2GB or 1.5 GiB", text)
	}
	unit := defaultUnit
	switch {
	case m[2] != "":
		unit = 1 << (10 * (1 + strings.Index("kmgtp", m[2])))
	case m[3] != "":
		unit = 1
	case unit == 0 && strings.Trim(m[1], "0.") != "":
		return 0, fmt.Errorf("the size %s needs a unit, such as %[1]sM or %[1]sG", m[1])
	}
	size, ok := scale(m[1], unit)
	if !ok {
		return 0, fmt.Errorf("the size %q is too large", text)
	}
	return size, nil
}

// FormatSize spells a size exactly, in the largest unit that can.
func FormatSize(size int64) string {
	unit := 0
	for ; size != 0 && size%1024 == 0 && unit < 5; unit++ {
		size /= 1024
	}
	return strconv.FormatInt(size, 10) + "BKMGTP"[unit:unit+1]
}

const day = 24 * time.Hour

var timeUnits = map[string]time.Duration{
	"ns": 1, "us": time.Microsecond, "µs": time.Microsecond, "ms": time.Millisecond,
	"s": time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
	"m": time.Minute, "min": time.Minute, "mins": time.Minute, "minute": time.Minute, "minutes": time.Minute,
	"h": time.Hour, "hr": time.Hour, "hrs": time.Hour, "hour": time.Hour, "hours": time.Hour,
	"d": day, "day": day, "days": day, "w": 7 * day, "week": 7 * day, "weeks": 7 * day,
}

// Duration reads 90s, 2h30m, 1d, 02:30:00 or 1-12:00:00. Batch systems disagree
// on what 90 and 02:30 mean, so it refuses both.
func Duration(text string) (time.Duration, error) {
	rest := strings.ToLower(strings.TrimSpace(text))
	if rest == "0" {
		return 0, nil
	}
	if m := clockPattern.FindStringSubmatch(rest); m != nil {
		rest = fmt.Sprintf("0%sd%sh%sm%ss", m[1], m[2], m[3], m[4])
	}
	var total int64
	for {
		m := partPattern.FindStringSubmatch(rest)
		if m == nil || timeUnits[m[2]] == 0 {
			return 0, fmt.Errorf("%.40q is not a duration: write it with units, like 90s, 2h30m or 1d, or as HH:MM:SS", text)
		}
		part, ok := scale(m[1], int64(timeUnits[m[2]]))
		total += part
		if !ok || total < 0 {
			return 0, fmt.Errorf("the duration %.40q is too long", text)
		}
		rest = rest[len(m[0]):]
		if rest == "" {
			return time.Duration(total), nil
		}
	}
}

// FormatDuration spells a duration exactly, without trailing zeros.
func FormatDuration(d time.Duration) string {
	text := d.String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}
