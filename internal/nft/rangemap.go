package nft

import (
	"encoding/binary"

	"github.com/google/nftables/userdata"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/nlwire"
)

// declare makes an empty map whose values are ranges, ahead of the transaction
// that fills and uses it. The kernel needs nothing special for one, but the nft
// command cannot list it without a note that the library has no way to add.
func (c *Conn) declare(set Set) error {
	described := set.describe(c.table)
	body := nlwire.AppendString(c.about(), unix.NFTA_SET_NAME, set.Name)
	for _, attr := range [][2]uint32{
		{unix.NFTA_SET_FLAGS, unix.NFT_SET_MAP},
		{unix.NFTA_SET_KEY_TYPE, described.KeyType.GetNFTMagic()},
		{unix.NFTA_SET_KEY_LEN, described.KeyType.Bytes},
		{unix.NFTA_SET_DATA_TYPE, described.DataType.GetNFTMagic()},
		{unix.NFTA_SET_DATA_LEN, described.DataType.Bytes},
		{unix.NFTA_SET_ID, described.ID},
	} {
		body = nlwire.Append(body, uint16(attr[0]), binary.BigEndian.AppendUint32(nil, attr[1]))
	}
	body = nlwire.Append(body, unix.NFTA_SET_USERDATA, userdata.AppendUint32(nil, userdata.NFTNL_UDATA_SET_DATA_INTERVAL, 1))

	message := func(kind netlink.HeaderType, flags netlink.HeaderFlags, body []byte) netlink.Message {
		return netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | flags}, Data: body}
	}
	const tables = unix.NFNL_SUBSYS_NFTABLES
	batch := []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, tables}
	if _, err := c.sock.SendMessages([]netlink.Message{
		message(unix.NFNL_MSG_BATCH_BEGIN, 0, batch),
		message(tables<<8|unix.NFT_MSG_NEWTABLE, netlink.Create, c.about()),
		message(tables<<8|unix.NFT_MSG_NEWSET, netlink.Create|netlink.Acknowledge, body),
		message(unix.NFNL_MSG_BATCH_END, 0, batch),
	}); err != nil {
		return err
	}
	_, err := c.sock.Receive()
	return err
}
