package flowwire

import "encoding/binary"

// MaxDatagram is the most that UDP carries.
const MaxDatagram = 1 << 16

// Split is a [bufio.SplitFunc] for datagrams that lie back to back. Where it
// cannot tell the end of one, it yields all that a datagram can have.
func Split(data []byte, atEOF bool) (int, []byte, error) {
	if len(data) == 0 || len(data) < MaxDatagram && !atEOF {
		return 0, nil, nil
	}
	data = data[:min(len(data), MaxDatagram)]
	if n := length(data); n >= headerIPFIX && n < len(data) && !padding(data[n:]) {
		data = data[:n]
	}
	return len(data), data, nil
}

func length(data []byte) int {
	if len(data) < setHeader {
		return 0
	}
	short := func(at int) int { return int(binary.BigEndian.Uint16(data[at:])) }
	switch short(0) {
	case version5:
		return lengthV5(data)
	case versionIPFIX:
		return short(2)
	case version9: // it states no length, but no set has a version's number
		n := headerV9
		for n+setHeader <= len(data) && short(n+2) >= setHeader && (short(n) <= 1 || short(n) >= firstDataSet) {
			n += short(n + 2)
		}
		for n+setHeader <= len(data) && short(n) == 0 { // some devices pad the datagram
			n++
		}
		if n+setHeader <= len(data) && short(n) != version5 && short(n) != version9 && short(n) != versionIPFIX {
			return 0
		}
		return n
	}
	x := xdr{rest: data}
	x.header()
	x.list(func(uint32, []byte) {})
	return len(data) - len(x.rest)
}
