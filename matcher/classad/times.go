package classad

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// An absolute time counts seconds from 1970, and a relative one milliseconds.
// There is no local time zone: pilots in two countries must agree.
const (
	millisPerSecond = 1000
	secondsPerDay   = 24 * 60 * 60
	earliestTime    = -62167219200 // the year 0 begins
	latestTime      = 253402300799 // the year 9999 ends
	longestMillis   = (latestTime - earliestTime) * millisPerSecond
	longestTimeText = 64
)

func (v Value) isTime() bool { return v.Kind() == KindAbsTime || v.Kind() == KindRelTime }

func absTime(seconds, zone int64) Value {
	if zone <= -secondsPerDay || zone >= secondsPerDay || zone%60 != 0 {
		return errorValue
	}
	if local := seconds + zone; local < earliestTime || local > latestTime {
		return errorValue
	}
	return Value{shape: &shape{kind: KindAbsTime, zone: int32(zone)}, bits: seconds}
}

func relTime(millis float64) Value {
	if math.IsNaN(millis) || math.Abs(millis) > longestMillis {
		return errorValue
	}
	return Value{shape: &relTimeShape, bits: int64(math.Round(millis))}
}

func (v Value) calendar() time.Time {
	if v.zone == 0 {
		return time.Unix(v.bits, 0).UTC()
	}
	return time.Unix(v.bits, 0).In(time.FixedZone("", int(v.zone)))
}

func (v Value) timeText() string {
	if v.Kind() == KindAbsTime {
		return v.calendar().Format("2006-01-02T15:04:05-07:00")
	}
	sign := ""
	millis := v.bits
	if millis < 0 {
		sign = "-"
		millis = -millis
	}
	days, hours, minutes, seconds := splitSeconds(millis / millisPerSecond)
	var text string
	switch {
	case days > 0:
		text = fmt.Sprintf("%d+%02d:%02d:%02d", days, hours, minutes, seconds)
	case hours > 0:
		text = fmt.Sprintf("%d:%02d:%02d", hours, minutes, seconds)
	case minutes > 0:
		text = fmt.Sprintf("%d:%02d", minutes, seconds)
	default:
		text = strconv.FormatInt(seconds, 10)
	}
	if fraction := millis % millisPerSecond; fraction > 0 {
		text += fmt.Sprintf(".%03d", fraction)
	}
	return sign + text
}

func splitSeconds(total int64) (days, hours, minutes, seconds int64) {
	return total / secondsPerDay, total / 3600 % 24, total / 60 % 60, total % 60
}

func timeArithmetic(op operator, a, b Value) Value {
	// Where the order does not matter, the cases below expect these on the left.
	addsAbsTime := op == opAdd && b.Kind() == KindAbsTime
	multipliesRelTime := op == opMultiply && b.Kind() == KindRelTime
	if addsAbsTime || multipliesRelTime {
		a, b = b, a
	}
	factor, isNumber := b.Number()
	additive := op == opAdd || op == opSubtract
	scaling := op == opMultiply || op == opDivide
	switch {
	case a.Kind() == KindAbsTime && b.Kind() == KindAbsTime && op == opSubtract:
		return relTime(float64(a.bits-b.bits) * millisPerSecond)
	case a.Kind() == KindAbsTime && b.Kind() == KindRelTime && additive:
		return absTime(calculate(op, a.bits, b.bits/millisPerSecond), int64(a.zone))
	case a.Kind() == KindRelTime && b.Kind() == KindRelTime && additive:
		return relTime(float64(calculate(op, a.bits, b.bits)))
	case a.Kind() == KindRelTime && isNumber && scaling:
		return relTime(calculate(op, float64(a.bits), factor))
	}
	return errorValue
}

var (
	// A date, then perhaps a time of day and a zone. Separators are free.
	absTimeSyntax = regexp.MustCompile(`(?i)^(\d{4})\D?(\d\d)\D?(\d\d)` +
		`(?:[T :]*(\d\d)(?::?(\d\d)(?::?(\d\d)(?:\.\d+)?)?)?)? *(?:Z|([+-]\d\d):?(\d\d)?)?$`)
	// Days, hours, minutes and seconds: 1+02:03:04.5, or 1d 2h 3m 4.5s.
	clockSyntax = regexp.MustCompile(`^(?:(\d+)\+)?(?:(?:(\d+):)?(\d+):)?(\d+(?:\.\d*)?)$`)
	unitsSyntax = regexp.MustCompile(`(?i)^(?:(\d+) *d *)?(?:(\d+) *h *)?(?:(\d+) *m *)?(?:(\d+(?:\.\d*)?) *s?)?$`)
)

// groups returns the numbers that a syntax captures, with 0 for a part left out.
func groups(syntax *regexp.Regexp, text string) []float64 {
	if text == "" || len(text) > longestTimeText {
		return nil
	}
	var numbers []float64
	for i, group := range syntax.FindStringSubmatch(text) {
		if i > 0 {
			number, _ := strconv.ParseFloat(group, 64)
			numbers = append(numbers, number)
		}
	}
	return numbers
}

func parseAbsTime(text string) Value {
	parts := groups(absTimeSyntax, strings.TrimSpace(text))
	if parts == nil || parts[7] >= 60 {
		return errorValue
	}
	zone := math.Copysign(math.Abs(parts[6])*60+parts[7], parts[6]) * 60
	return fromCalendar([6]int{
		int(parts[0]), int(parts[1]), int(parts[2]), int(parts[3]), int(parts[4]), int(parts[5]),
	}, int64(zone))
}

var calendarNames = []string{"Year", "Month", "Day", "Hours", "Minutes", "Seconds", "Offset"}

func calendarParts(t time.Time) [6]int {
	return [6]int{t.Year(), int(t.Month()), t.Day(), t.Hour(), t.Minute(), t.Second()}
}

// fromCalendar refuses a date that does not exist.
func fromCalendar(p [6]int, zone int64) Value {
	t := time.Date(p[0], time.Month(p[1]), p[2], p[3], p[4], p[5], 0, time.UTC)
	if calendarParts(t) != p {
		return errorValue
	}
	return absTime(t.Unix()-zone, zone)
}

// fromSplit undoes splitTime.
func fromSplit(ad Value) Value {
	var parts [7]int
	for i, name := range calendarNames {
		v, _ := ad.field(name)
		if v.Kind() != KindInteger || v.bits < -secondsPerDay || v.bits > secondsPerDay {
			return errorValue
		}
		parts[i] = int(v.bits)
	}
	return fromCalendar([6]int(parts[:6]), int64(parts[6]))
}

func (v Value) toAbsTime() Value {
	switch v.Kind() {
	case KindAbsTime:
		return v
	case KindString:
		return parseAbsTime(v.text)
	case KindClassAd:
		return fromSplit(v)
	}
	v = v.toInteger(math.Floor)
	if v.Kind() != KindInteger {
		return errorValue
	}
	return absTime(v.bits, 0)
}

func toAbsTime(a arguments) Value {
	t := a.at[0].toAbsTime()
	if a.count == 2 && t.Kind() == KindAbsTime {
		return absTime(t.bits, a.at[1].bits)
	}
	return t
}

func toRelTime(a arguments) Value {
	if a.at[0].Kind() != KindString {
		if seconds, ok := a.at[0].toNumber().Number(); ok {
			return relTime(seconds * millisPerSecond)
		}
		return errorValue
	}
	text, negative := strings.CutPrefix(strings.TrimSpace(a.at[0].text), "-")
	parts := groups(clockSyntax, text)
	if parts == nil {
		parts = groups(unitsSyntax, text)
	}
	if parts == nil {
		return errorValue
	}
	millis := ((parts[0]*24+parts[1])*60+parts[2])*60*millisPerSecond + math.Round(parts[3]*millisPerSecond)
	if negative {
		millis = -millis
	}
	return relTime(millis)
}

func splitTime(a arguments) Value {
	if v := a.at[0]; v.Kind() == KindRelTime {
		days, hours, minutes, _ := splitSeconds(v.bits / millisPerSecond)
		seconds := float64(v.bits%(60*millisPerSecond)) / millisPerSecond
		return compoundOf(KindClassAd, []string{"Type", "Days", "Hours", "Minutes", "Seconds"},
			[]Value{String("RelativeTime"), Int(days), Int(hours), Int(minutes), Real(seconds)})
	}
	t := a.at[0].toAbsTime()
	if t.Kind() != KindAbsTime {
		return errorValue
	}
	items := []Value{String("AbsoluteTime")}
	for _, part := range calendarParts(t.calendar()) {
		items = append(items, Int(int64(part)))
	}
	return compoundOf(KindClassAd, append([]string{"Type"}, calendarNames...), append(items, Int(int64(t.zone))))
}

func interval(a arguments) Value {
	if seconds, ok := a.at[0].toInteger(math.Trunc).Number(); ok {
		if v := relTime(seconds * millisPerSecond); v.Kind() == KindRelTime {
			return String(v.timeText())
		}
	}
	return errorValue
}

// layouts maps the directives of C's strftime, in the C locale, to Go's.
var layouts = map[byte]string{
	'a': "Mon", 'A': "Monday", 'b': "Jan", 'B': "January", 'c': time.ANSIC, 'd': "02", 'D': "01/02/06",
	'e': "_2", 'F': time.DateOnly, 'H': "15", 'I': "03", 'j': "002", 'm': "01", 'M': "04", 'p': "PM",
	'R': "15:04", 'S': "05", 'T': time.TimeOnly, 'x': "01/02/06", 'X': time.TimeOnly, 'y': "06", 'Y': "2006",
	'z': "-0700", 'Z': "MST", '%': "%", 'n': "\n", 't': "\t",
}

func formatTime(a arguments) Value {
	v := a.at[0].toAbsTime()
	format := "%c"
	if v.Kind() != KindAbsTime {
		return errorValue
	}
	if a.count == 2 {
		format = a.at[1].text
	}
	var out []byte
	t := v.calendar()
	for i := 0; i < len(format) && len(out) <= maxValueBytes; i++ {
		if format[i] == '%' && i+1 < len(format) {
			i++
			out = appendDirective(out, format[i], t)
		} else {
			out = append(out, format[i])
		}
	}
	return String(string(out))
}

func appendDirective(b []byte, directive byte, t time.Time) []byte {
	sinceSunday := int(t.Weekday())
	sinceMonday := (sinceSunday + 6) % 7
	switch directive {
	case 's':
		return strconv.AppendInt(b, t.Unix(), 10)
	case 'w':
		return fmt.Append(b, sinceSunday)
	case 'u':
		return fmt.Append(b, sinceMonday+1)
	case 'U':
		return fmt.Appendf(b, "%02d", (t.YearDay()+6-sinceSunday)/7)
	case 'W':
		return fmt.Appendf(b, "%02d", (t.YearDay()+6-sinceMonday)/7)
	}
	if layout, ok := layouts[directive]; ok {
		return t.AppendFormat(b, layout)
	}
	return append(b, '%', directive)
}
