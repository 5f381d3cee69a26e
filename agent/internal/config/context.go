package config

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/policy"
)

const none = "none"

var propagators = []policy.Propagator{policy.TraceContext, policy.Baggage, policy.B3, policy.B3Multi, policy.Jaeger}

func setMaxBaggage(c *Config, value string) error {
	const usual, most = 1 << 10, 8 << 10
	var size conf.Size
	if size.UnmarshalText([]byte(value)) != nil || size < usual || size > most {
		return errors.New("is not valid; use a size from 1KiB to 8KiB, such as 4KiB")
	}
	c.ExtraBaggage = int(size - usual)
	return nil
}

// addPropagator leaves Propagators empty, and not nil, once it has been given none.
func addPropagator(c *Config, value string) error {
	switch name := policy.Propagator(strings.ToLower(value)); {
	case name == none:
		c.Propagators = []policy.Propagator{}
	case !slices.Contains(propagators, name):
		return errors.New("is not a known format; use tracecontext, baggage, b3, b3multi, jaeger or none")
	case c.Propagators == nil || len(c.Propagators) > 0:
		c.Propagators = appendNew(c.Propagators, name)
	}
	return nil
}

var namedNetworks = map[string][]string{
	none:       {},
	"loopback": {"127.0.0.0/8", "::1/128"},
	"private":  {"10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"},
}

func addTrusted(c *Config, value string) error {
	networks, named := namedNetworks[strings.ToLower(value)]
	if strings.EqualFold(value, "all") {
		c.trustAll = true
	} else if !named {
		networks = []string{value}
	}
	for _, text := range networks {
		network, err := parseNetwork(text)
		if err != nil {
			return err
		}
		c.Switches.Trusted = appendNew(c.Switches.Trusted, network)
	}
	if len(c.Switches.Trusted) > policy.MaxTrusted {
		return fmt.Errorf("is one too many; give at most %d networks", policy.MaxTrusted)
	}
	c.Switches.Distrust = !c.trustAll
	return nil
}

// parseNetwork takes an address for the network of that one host. IPv4 comes back in its 4-byte form.
func parseNetwork(text string) (netip.Prefix, error) {
	network, err := netip.ParsePrefix(text)
	if addr, notAddr := netip.ParseAddr(text); notAddr == nil && addr.Zone() == "" {
		network, err = netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	if err != nil {
		return network, errors.New("is not a network; give one such as 10.0.0.0/8, an address, or loopback, private, all or none")
	}
	if network = network.Masked(); network.Addr().Is4In6() {
		network = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-96)
	}
	return network, nil
}
