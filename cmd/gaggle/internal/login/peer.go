package login

import (
	"encoding/binary"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
)

// peerIsOwn says whether the other end of a connection is a socket of this user's on
// this machine. Loopback alone proves nothing: on a login node anyone may take a free port.
func peerIsOwn(conn net.Conn) bool {
	local := conn.LocalAddr().(*net.TCPAddr)
	remote := conn.RemoteAddr().(*net.TCPAddr)
	return ownsSocket("/proc/net/tcp", tableAddress(remote.IP.To4(), remote.Port), tableAddress(local.IP.To4(), local.Port)) ||
		ownsSocket("/proc/net/tcp6", tableAddress(remote.IP.To16(), remote.Port), tableAddress(local.IP.To16(), local.Port))
}

// tableAddress spells an address as the kernel's tables of sockets do: see proc_net(5).
func tableAddress(ip net.IP, port int) string {
	var text strings.Builder
	for i := 0; i < len(ip); i += 4 {
		fmt.Fprintf(&text, "%08X", binary.NativeEndian.Uint32(ip[i:]))
	}
	return fmt.Sprintf("%s:%04X", &text, port)
}

func ownsSocket(table, from, to string) bool {
	const fromColumn, toColumn, stateColumn, userColumn = 1, 2, 3, 7
	// A socket that has been closed is listed as root's.
	const established = "01"
	text, _ := os.ReadFile(table) // without the table nothing is proven
	for line := range strings.Lines(string(text)) {
		columns := strings.Fields(line)
		if len(columns) > userColumn && columns[fromColumn] == from && columns[toColumn] == to {
			return columns[stateColumn] == established && columns[userColumn] == strconv.Itoa(os.Geteuid())
		}
	}
	return false
}
