package flowwire

import (
	"encoding/binary"
	"net/netip"
)

// Elements of IANA's IPFIX registry. NetFlow v9 has the same numbers.
const (
	octetDeltaCount, packetDeltaCount         = 1, 2
	protocolIdentifier, ipClassOfService      = 4, 5
	sourceTransportPort, sourceIPv4Address    = 7, 8
	ingressInterface                          = 10
	destinationTransportPort                  = 11
	destinationIPv4Address                    = 12
	flowEndSysUpTime, flowStartSysUpTime      = 21, 22
	postOctetDeltaCount, postPacketDeltaCount = 23, 24
	sourceIPv6Address, destinationIPv6Address = 27, 28
	samplingInterval                          = 34
	samplerID, samplerRandomInterval          = 48, 50
	flowDirection                             = 61
	octetTotalCount, packetTotalCount         = 85, 86
	forwardingStatus                          = 89
	className                                 = 100
	flowEndReason                             = 136
	flowID                                    = 148

	flowStartSeconds, flowEndSeconds                     = 150, 151
	flowStartMilliseconds, flowEndMilliseconds           = 152, 153
	flowStartMicroseconds, flowEndMicroseconds           = 154, 155
	flowStartNanoseconds, flowEndNanoseconds             = 156, 157
	flowStartDeltaMicroseconds, flowEndDeltaMicroseconds = 158, 159
	systemInitTimeMilliseconds                           = 160
	flowDurationMilliseconds, flowDurationMicroseconds   = 161, 162

	postOctetTotalCount, postPacketTotalCount           = 171, 172
	udpSourcePort, udpDestinationPort                   = 180, 181
	tcpSourcePort, tcpDestinationPort                   = 182, 183
	ipDiffServCodePoint                                 = 195
	postNATSourceIPv4Address                            = 225
	postNATDestinationIPv4Address                       = 226
	postNAPTSourceTransportPort                         = 227
	natEvent                                            = 230
	initiatorOctets, responderOctets                    = 231, 232
	firewallEvent                                       = 233
	postNATDestinationIPv6Address                       = 282
	initiatorPackets, responderPackets                  = 298, 299
	selectorID                                          = 302
	samplingPacketInterval, samplingPacketSpace         = 305, 306
	samplingTimeInterval, samplingTimeSpace             = 307, 308
	samplingSize, samplingPopulation                    = 309, 310
	samplingProbability                                 = 311
	observationTimeSeconds, observationTimeMilliseconds = 322, 323
	observationTimeMicroseconds                         = 324
	observationTimeNanoseconds                          = 325
	layer2OctetDeltaCount, layer2OctetTotalCount        = 352, 353
	portRangeStart, portRangeEnd                        = 361, 362
	userName                                            = 371

	// registered is above every element that is read. An element plus reverse is its counterpart for the reverse direction.
	registered = 512
	reverse    = registered
)

// slot is a place for a value. Elements that mean the same share one.
type slot uint8

const (
	ignored slot = iota
	deltaBytes
	deltaPackets
	totalBytes
	totalPackets
	backBytes
	backPackets
	backTotalBytes
	backTotalPackets
	outBytes
	outPackets
	outTotalBytes
	outTotalPackets
	frameBytes
	frameTotalBytes
	protocol
	tos
	dscp
	srcPort
	dstPort
	ingress
	direction
	forwarding
	firewall
	endReason
	connection
	selector
	interval
	taken
	skipped
	size
	population
	probability
	startUptime
	endUptime
	booted
	startSeconds
	endSeconds
	startMillis
	endMillis
	startNTP
	endNTP
	startAgo
	endAgo
	lastedMillis
	lastedMicros
	seenSeconds
	seenMillis
	seenNTP
	numbers // those from here on are addresses
	srcAddr
	dstAddr
	innerAddr
)

var slots = [registered + reverse]slot{
	octetDeltaCount: deltaBytes, packetDeltaCount: deltaPackets,
	initiatorOctets: deltaBytes, initiatorPackets: deltaPackets,
	octetTotalCount: totalBytes, packetTotalCount: totalPackets,
	reverse + octetDeltaCount: backBytes, reverse + packetDeltaCount: backPackets,
	responderOctets: backBytes, responderPackets: backPackets,
	reverse + octetTotalCount: backTotalBytes, reverse + packetTotalCount: backTotalPackets,
	postOctetDeltaCount: outBytes, postPacketDeltaCount: outPackets,
	postOctetTotalCount: outTotalBytes, postPacketTotalCount: outTotalPackets,
	layer2OctetDeltaCount: frameBytes, layer2OctetTotalCount: frameTotalBytes,

	sourceIPv4Address: srcAddr, sourceIPv6Address: srcAddr,
	destinationIPv4Address: dstAddr, destinationIPv6Address: dstAddr,
	postNATDestinationIPv4Address: innerAddr, postNATDestinationIPv6Address: innerAddr,
	sourceTransportPort: srcPort, udpSourcePort: srcPort, tcpSourcePort: srcPort,
	destinationTransportPort: dstPort, udpDestinationPort: dstPort, tcpDestinationPort: dstPort,
	protocolIdentifier: protocol, ipClassOfService: tos, ipDiffServCodePoint: dscp,
	ingressInterface: ingress, flowDirection: direction, forwardingStatus: forwarding,
	firewallEvent: firewall, flowEndReason: endReason, flowID: connection,

	samplerID: selector, selectorID: selector, samplingInterval: interval, samplerRandomInterval: interval,
	samplingPacketInterval: taken, samplingPacketSpace: skipped, samplingTimeInterval: taken, samplingTimeSpace: skipped,
	samplingSize: size, samplingPopulation: population, samplingProbability: probability,

	flowStartSysUpTime: startUptime, flowEndSysUpTime: endUptime, systemInitTimeMilliseconds: booted,
	flowStartSeconds: startSeconds, flowEndSeconds: endSeconds,
	flowStartMilliseconds: startMillis, flowEndMilliseconds: endMillis,
	flowStartMicroseconds: startNTP, flowEndMicroseconds: endNTP,
	flowStartNanoseconds: startNTP, flowEndNanoseconds: endNTP,
	flowStartDeltaMicroseconds: startAgo, flowEndDeltaMicroseconds: endAgo,
	flowDurationMilliseconds: lastedMillis, flowDurationMicroseconds: lastedMicros,
	observationTimeSeconds: seenSeconds, observationTimeMilliseconds: seenMillis,
	observationTimeMicroseconds: seenNTP, observationTimeNanoseconds: seenNTP,
}

// values are the fields of one record.
type values struct {
	present uint64
	n       [numbers]uint64
	addrs   [innerAddr - numbers]netip.Addr
}

func (v *values) has(s slot) bool { return v.present&(1<<s) != 0 }

func (v *values) addr(s slot) netip.Addr { return v.addrs[s-srcAddr] }

// set keeps the first value of a slot that is not zero: a template for both
// families has zeros for the other, and one for tunnels has the outer header first.
func (v *values) set(element uint16, raw []byte) {
	switch s := slots[element%uint16(len(slots))]; {
	case s == ignored:
	case s > numbers:
		kept := &v.addrs[s-srcAddr]
		if addr, ok := netip.AddrFromSlice(raw); ok && (!kept.IsValid() || kept.IsUnspecified() && !addr.IsUnspecified()) {
			*kept = addr.Unmap()
		}
	case len(raw) <= 8 && v.n[s] == 0:
		v.present, v.n[s] = v.present|1<<s, number(raw)
	}
}

// number reads an integer of any size up to 8 bytes (RFC 7011, section 6.2).
func number(raw []byte) (n uint64) {
	switch len(raw) {
	case 8:
		return binary.BigEndian.Uint64(raw)
	case 4:
		return uint64(binary.BigEndian.Uint32(raw))
	}
	for _, b := range raw {
		n = n<<8 | uint64(b)
	}
	return n
}
