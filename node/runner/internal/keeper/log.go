package keeper

import "strconv"

// KeptBytes is how much of a stream's head, and of its tail, a Log keeps.
const KeptBytes = 512 << 10

// Log keeps the head and the tail of a stream of any length.
type Log struct {
	head []byte
	tail []byte // grows to twice KeptBytes, so that sliding it costs one copy per byte
	size int64
}

func (l *Log) add(data []byte) {
	l.size += int64(len(data))
	n := min(len(data), KeptBytes-len(l.head))
	l.head = append(l.head, data[:n]...)
	if len(l.tail)+len(data)-n > 2*KeptBytes {
		l.trim()
	}
	l.tail = append(l.tail, data[n:]...)
}

func (l *Log) trim() {
	if extra := len(l.tail) - KeptBytes; extra > 0 {
		l.tail = l.tail[:copy(l.tail, l.tail[extra:])]
	}
}

// From returns the stream from an offset on, with a line in place of what was not kept.
func (l *Log) From(offset int64) Text {
	offset = min(max(offset, 0), l.size)
	var data []byte
	if offset < int64(len(l.head)) {
		data = append(data, l.head[offset:]...)
		offset = int64(len(l.head))
	}
	tail := l.tail[max(0, len(l.tail)-KeptBytes):]
	tailStart := l.size - int64(len(tail))
	if offset < tailStart {
		data = append(data, "\n[gaggle: "+strconv.FormatInt(tailStart-offset, 10)+" bytes cut]\n"...)
		offset = tailStart
	}
	return Text{Data: append(data, tail[offset-tailStart:]...), Next: l.size}
}

// Last returns up to n bytes from the end of the stream.
func (l *Log) Last(n int64) []byte { return l.From(max(l.size-n, 0)).Data }
