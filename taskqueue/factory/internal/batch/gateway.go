package batch

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/internal/hostaddr"
)

// A site's gateway is a process of its own, which outlives the factory as the pilots do. Its
// files bear its machine's name, since login nodes may share one name and one home folder.

// AnyAddress is the Site.Gateway that leaves the choice of a port to the factory.
const AnyAddress = "any"

const (
	// A gateway takes a port below those that Linux gives to outgoing connections, so that it is likely to be free again.
	firstGatewayPort = 10000
	gatewayPorts     = 10000
	gatewayPortTries = 5
	// minGatewayIdle is longer than a factory leaves between two looks at its gateway.
	minGatewayIdle = 10 * time.Minute
)

// gatewayRuns defines a command that says whether a file has the id of this folder's gateway. The id may have gone to another process.
const gatewayRuns = `runs() {
	[ -f "$1" ] && read -r pid <"$1" && tr '\0' ' ' 2>/dev/null <"/proc/$pid/cmdline" | grep -qF " gateway --token=$PWD/"
}
`

// startGateway prints the gateway's addresses. If it must start one, it tries the last port first, which the pilots have been given.
const startGateway = gatewayRuns + `set -f
name=gateway-$(uname -n)-%x
listens() {
	tenths=0
	while [ ! -s "$name.via" ] && [ $tenths -lt 300 ] && kill -0 "$pid" 2>/dev/null; do sleep 0.1; tenths=$((tenths + 1)); done
	[ -s "$name.via" ]
}
if ! runs "$name.pid"; then
	for listen in $(cat "$name.listen" 2>/dev/null) %s; do
		: >"$name.via"
		setsid %s gateway --token="$PWD"/` + tokenName + ` --listen="$listen" --idle-exit=%ds >>"$name.via" 2>"$name.log" &
		pid=$!
		echo $pid >"$name.pid"
		if listens; then echo "$listen" >"$name.listen"; break; fi
		if kill -0 $pid 2>/dev/null; then break; fi
	done
fi
listens || { tail -n 1 "$name.log" >&2; exit 1; }
cat "$name.via"`

const stopGateways = gatewayRuns + `for file in gateway-"$(uname -n)"-*.pid; do
	if runs "$file"; then kill -TERM "$pid"; fi
	tenths=0
	while [ $tenths -lt 100 ] && runs "$file"; do sleep 0.1; tenths=$((tenths + 1)); done
	rm -f "$file" "${file%.pid}.via"
done`

// GatewayTarget returns where the gateway of a target's site runs: where its jobs are submitted.
// The hosts of the back end ssh are the nodes themselves, so theirs runs on this machine.
func (t *Target) GatewayTarget() *Target {
	if t.site.Backend != "ssh" {
		return t
	}
	here := *t.site
	here.Hosts = nil
	return Targets(&here, t.owner)[0]
}

// StartGateway starts the site's gateway unless it runs, and returns the value for the pilots' --via.
func (t *Target) StartGateway(ctx context.Context) (via string, err error) {
	program := quote(t.owner.Program)
	if t.Host != "" {
		program = t.site.program("./" + programName)
	}
	// The gateway of an earlier setting goes on serving the pilots that were given its address.
	setting := sha256.Sum256([]byte(t.site.Gateway))
	// It waits for the pilots that a stopped factory has left in the batch system's queue.
	idleExit := max(t.site.MaxWait, minGatewayIdle)
	output, err := t.inSpool(ctx, fmt.Sprintf(startGateway, setting[:2], t.gatewayAddresses(), program, divideUp(idleExit, time.Second)))
	if err != nil {
		return "", err
	}
	via = strings.TrimSpace(output)
	for address := range strings.SplitSeq(via, ",") {
		if _, _, err := hostaddr.Split(address); err != nil {
			return "", fmt.Errorf("it printed %.100q in place of its address", via)
		}
	}
	return via, nil
}

// gatewayAddresses lists those to try. They are the same even after the spool folder is lost.
func (t *Target) gatewayAddresses() (addresses words) {
	if t.site.Gateway != AnyAddress {
		return words{t.site.Gateway}
	}
	sum := sha256.Sum256([]byte(t.prefix))
	for try := range gatewayPortTries {
		addresses = append(addresses, fmt.Sprintf(":%d", firstGatewayPort+binary.BigEndian.Uint16(sum[2*try:])%gatewayPorts))
	}
	return addresses
}

// StopGateway ends the site's gateway, if it runs.
func (t *Target) StopGateway(ctx context.Context) error {
	_, err := t.inSpool(ctx, stopGateways)
	return err
}

// SetVia gives the pilots that are submitted from now on the addresses of their gateway.
func (t *Target) SetVia(via string) { t.via = via }
