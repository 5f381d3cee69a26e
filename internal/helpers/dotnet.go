package helpers

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"unicode/utf16"
)

// The runtime's protocol for diagnostics. A message's header is the magic, its size, a command and two spare bytes.
const (
	dotnetMagic      = "DOTNET_IPC_V1\x00"
	dotnetHeaderSize = len(dotnetMagic) + 6

	applyStartupHook, dotnetSuccess = 0x0704, 0x00ff
	unknownCommand                  = 0x80131385
)

// AttachDotNet has the runtime call the helper as a startup hook, and returns once that is at work. It sends no signal. The
// helper works until the result is closed.
func AttachDotNet(ctx context.Context, p Process) (io.Closer, error) {
	t, err := openTarget(ctx, p)
	if err != nil {
		return nil, err
	}
	defer t.root.Close()
	if err := cmp.Or(t.awaitServer(ctx), t.proveRoom()); err != nil {
		return nil, err
	}
	stat, errStat := t.proc.Stat()
	pid, errPID := t.ownPID()
	if err := errors.Join(errStat, errPID); err != nil {
		return nil, err
	}
	socket := path.Join(cmp.Or(variable(t.env, "TMPDIR"), "/tmp"), fmt.Sprintf("dotnet-diagnostic-%d-%d-socket", pid, stat.Starttime))
	return t.lend(func(dir *os.File, _ *lifeline) error {
		if err := writeReadable(dir, assemblyName(pid), assembly); err != nil {
			return err
		}
		return seeThrough(ctx, func(ctx context.Context) error {
			return t.applyHook(ctx, socket, path.Join(dir.Name(), assemblyName(pid)))
		})
	})
}

// assemblyName is also how the helper finds its lifeline.
func assemblyName(pid uint64) string { return fmt.Sprintf("dotnet-%d.dll", pid) }

func (t *target) applyHook(ctx context.Context, socket, file string) error {
	conn, err := t.dialUnix(ctx, socket)
	if errors.As(err, new(notYet)) {
		return errors.New("it has no socket for diagnostics: DOTNET_EnableDiagnostics turns that off, or the file has been removed")
	}
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	if _, err := conn.Write(hookMessage(file)); err != nil {
		return err
	}
	return readHookResult(conn)
}

func hookMessage(file string) []byte {
	le, text := binary.LittleEndian, utf16.Encode([]rune(file+"\x00"))
	message := le.AppendUint16([]byte(dotnetMagic), uint16(dotnetHeaderSize+4+2*len(text)))
	message = le.AppendUint32(le.AppendUint32(message, applyStartupHook), uint32(len(text)))
	message, _ = binary.Append(message, le, text) // It takes any slice of numbers.
	return message
}

func readHookResult(from io.Reader) error {
	var answer struct {
		Magic                [len(dotnetMagic)]byte
		Size, Command, Spare uint16
		Result               uint32
	}
	switch err := binary.Read(from, binary.LittleEndian, &answer); {
	case err != nil || string(answer.Magic[:]) != dotnetMagic:
		return errors.New("its runtime did not answer")
	case answer.Result == unknownCommand:
		return errors.New("its .NET is older than 8")
	case answer.Command != dotnetSuccess || answer.Result != 0:
		return fmt.Errorf("its runtime answered with the error %#x; a trimmed application takes no helper", answer.Result)
	}
	return nil
}
