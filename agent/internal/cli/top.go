package cli

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/underspan/underspan/agent/internal/admin"
	"github.com/underspan/underspan/agent/internal/viewer/terminal"
	"github.com/underspan/underspan/internal/screen"
	"github.com/underspan/underspan/internal/traces"
)

// The terminal's sequences for a second screen without a cursor, and for drawing over it.
const (
	enterScreen = "\x1b[?1049h\x1b[?25l"
	leaveScreen = "\x1b[?25h\x1b[?1049l"
	cursorHome  = "\x1b[H"
	clearLine   = "\x1b[2K"
	clearBelow  = "\x1b[J"
)

type topOptions struct {
	service, order   string
	window, interval time.Duration
	once, asJSON     bool
}

func (a *app) topCommand() *cobra.Command {
	var r remote
	var o topOptions
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Show a running agent's rate, errors and latency by service and route",
		Long: "Show a running agent's rate, errors and latency by service and route, until Ctrl-C.\n" +
			"Every request counts, sampled or not. Into a pipe it prints once.",
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if terminal.Orders[o.order] == nil {
				return misuse(cmd, fmt.Sprintf("--sort %q is not rate, errors, p50 or p99", o.order))
			}
			if o.window <= 0 || o.interval < 100*time.Millisecond {
				return misuse(cmd, "--window must be above 0, and --interval at least 100ms")
			}
			return untilInterrupted(cmd, func(ctx context.Context) error {
				return a.ask(r, func(client admin.Client) error { return a.top(ctx, client, o) })
			})
		},
	}
	flags := cmd.Flags()
	r.addFlags(flags)
	flags.StringVar(&o.service, "service", "", "show only the service `NAME`, or NAMESPACE/NAME")
	flags.StringVar(&o.order, "sort", "rate", "sort by `COLUMN`: rate, errors, p50 or p99")
	flags.DurationVar(&o.window, "window", time.Minute, "cover the last `TIME`, up to 15m")
	flags.DurationVar(&o.interval, "interval", 2*time.Second, "draw again every `TIME`")
	flags.BoolVar(&o.once, "once", false, "print once, and end")
	flags.BoolVar(&o.asJSON, "json", false, "print JSON, once")
	return cmd
}

func (a *app) top(ctx context.Context, client admin.Client, o topOptions) error {
	live := screen.For(a.Stdout, a.Getenv).Terminal && !o.once && !o.asJSON
	if live {
		fmt.Fprint(a.Stdout, enterScreen)
		defer fmt.Fprint(a.Stdout, leaveScreen)
	}
	for ticker := time.Tick(o.interval); ; {
		overview, err := client.Overview(ctx, o.window)
		if err != nil {
			return err
		}
		overview.Services = slices.DeleteFunc(overview.Services, func(s traces.Service) bool {
			return o.service != "" && !traces.Means(o.service, s.Namespace, s.Name)
		})
		if o.asJSON {
			return printJSON(a.Stdout, overview)
		}
		page := screen.For(a.Stdout, a.Getenv)
		if !live {
			terminal.Top(page, overview, terminal.Orders[o.order], 0)
			_, err := page.WriteTo(a.Stdout)
			return err
		}
		terminal.Top(page, overview, terminal.Orders[o.order], max(page.Height-1, 0))
		if _, err := fmt.Fprint(a.Stdout, cursorHome+clearLine+strings.ReplaceAll(page.String(), "\n", "\n"+clearLine)+clearBelow); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticker:
		}
	}
}
