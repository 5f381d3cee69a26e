package cli

import (
	"cmp"
	"errors"

	"github.com/spf13/pflag"

	"github.com/underspan/underspan/agent/internal/admin"
	"github.com/underspan/underspan/agent/internal/config"
)

// remote is the flags of a command that asks a running agent.
type remote struct{ addr, tokenFile string }

func (r *remote) addFlags(flags *pflag.FlagSet) {
	flags.StringVar(&r.addr, "addr", "", "the `ADDR` that the agent listens on (default "+config.DefaultListen+")")
	flags.StringVar(&r.tokenFile, "token-file", "", "read the agent's token from `FILE`, in place of UNDERSPAN_TOKEN")
}

// ask calls question with a client for the agent that the flags, or else the variables, name.
func (a *app) ask(r remote, question func(admin.Client) error) error {
	token, err := a.token(r.tokenFile)
	if err != nil {
		return err
	}
	err = question(admin.Client{Addr: cmp.Or(r.addr, a.Getenv("UNDERSPAN_ADDR"), config.DefaultListen), Token: token})
	if errors.Is(err, admin.ErrAddress) {
		return UsageError(err)
	}
	return err
}

func (a *app) token(file string) (string, error) {
	token, err := config.ReadToken(cmp.Or(file, a.Getenv("UNDERSPAN_TOKEN_FILE")), a.Getenv)
	if err != nil {
		return "", UsageError(err)
	}
	return token, nil
}
