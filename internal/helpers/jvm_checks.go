package helpers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// These are several times what the helper and its patches take. A JVM that runs out may be set to exit.
	spareMetaspace, spareClassSpace = 8 << 20, 2 << 20
	// A limit from here on is HotSpot's default.
	defaultMaxMetaspace, defaultClassSpace = 1 << 62, 1 << 30

	// Patches cost a JVM its compiled code, so for some seconds its work takes several times the CPU. It has to be able to
	// get cpuHeadroom times as much again as it uses, unless that is below idleCores.
	cpuHeadroom, idleCores = 3, 0.05
	// A JVM has little to lose before it has used coldCPU, or in its first coldAge if it has yet to serve.
	coldCPU, coldAge = 10 * time.Second, time.Minute
)

var (
	// jvmMakingCache runs no application, and jvmRecording notes what one loads. With a helper, it would write no cache
	// or one that holds the helper's changes.
	jvmMakingCache = regexp.MustCompile(`Xshare:dump|\+DumpSharedSpaces|AOTMode=create`)
	jvmRecording   = regexp.MustCompile(`ArchiveClassesAtExit=\S|\+RecordDynamicDumpInfo|DumpLoadedClassList=\S|AOTMode=record|` +
		`AOTCacheOutput=\S|AOTConfiguration=\S`)
	errWritesCache = errors.New("it is writing a class-data or AOT cache, which the helper would spoil")

	committedSpace = regexp.MustCompile(`(?m)^ *(Metaspace|class space) +used .*committed (\d{1,15})K`)

	// jvmTurn is held while a warm JVM is patched.
	jvmTurn = make(turn, 1)
)

// awaitNetwork spares the tools that run on a JVM, such as a compiler. A client is not spared: only the helper shows its
// TLS, so nothing else would tell whether it consumes.
func (t *target) awaitNetwork(ctx context.Context) error {
	if t.hasTCPSocket() {
		return nil
	}
	waiting, found := context.WithCancel(ctx)
	defer found()
	go func() {
		defer found()
		_ = t.await(waiting, forever, func() error { // Any end but a socket shows at the next step.
			if t.hasTCPSocket() {
				return nil
			}
			return notYet("it has no socket")
		})
	}()
	_ = t.AwaitServing(waiting) // Either end will do.
	return ctx.Err()
}

func (t *target) hasTCPSocket() bool {
	for name, link := range t.openFiles() {
		var protocol [16]byte
		if strings.HasPrefix(link, "socket:") {
			_, _ = unix.Getxattr(t.procPath(name), "system.sockprotoname", protocol[:]) // It may just have been closed.
		}
		if string(protocol[:3]) == "TCP" {
			return true
		}
	}
	return false
}

// proveJVM fails unless the process runs HotSpot, and that can load an agent.
func proveJVM(t *target) error {
	switch library := t.mappedNamed("/libjvm.so"); {
	case library == "":
		return notYet("it has not loaded a JVM")
	case t.mappedNamed("/libj9vm") != "":
		return errors.New("OpenJ9 cannot be attached to")
	case jvmMakingCache.MatchString(strings.Join(t.options(jvmVariables...), " ")):
		return errWritesCache
	case t.has(library) && !t.has(path.Join(library, "../../libinstrument.so")):
		return errors.New("it lacks the module java.instrument")
	}
	return nil
}

// proveAttachable comes before any signal, which a JVM that cannot attach answers with a thread dump.
func (f jvmFlags) proveAttachable() error {
	switch {
	case f.attachDisabled:
		return errors.New("-XX:+DisableAttachMechanism forbids it")
	case f.agentsDisabled:
		return errors.New("-XX:-EnableDynamicAgentLoading forbids it")
	}
	return nil
}

// checkJVMOptions asks the JVM itself, which knows its options wherever they came from.
func (t *target) checkJVMOptions(ctx context.Context) error {
	answer, err := askJVM(ctx, t.openAttachSocket, "jcmd", "VM.command_line")
	if err != nil {
		return err
	}
	options, _, whole := strings.Cut(answer, "java_command:")
	if strings.Contains(options, "+AutoCreateSharedArchive") {
		// It sets this flag if it has found its archive missing or stale.
		flag, err := askJVM(ctx, t.dialJVM, "printflag", "ArchiveClassesAtExit")
		if err != nil {
			return err
		}
		options += strings.ReplaceAll(flag, "''", "")
	}
	switch {
	case !whole:
		return errors.New("it did not tell all of its options")
	case jvmMakingCache.MatchString(options) || jvmRecording.MatchString(options):
		return errWritesCache
	case strings.Contains(options, "CRaCCheckpointTo"):
		return errors.New("the helper's open files would fail its checkpoint")
	case strings.Contains(options, "-Djava.system.class.loader="):
		return errors.New("it has a system class loader of its own, which may take no agent")
	}
	return nil
}

// proveMetaspace asks a JVM that has a limit how much it uses. Neither command loads a class.
func (t *target) proveMetaspace(ctx context.Context, flags jvmFlags) error {
	if flags.maxMetaspace >= defaultMaxMetaspace && flags.classSpace >= defaultClassSpace {
		return nil
	}
	if flags.attachDisabled {
		return flags.proveAttachable()
	}
	// Java 8 has only the first, which leaves it out from Java 25 on.
	for _, command := range []string{"GC.heap_info", "VM.metaspace basic"} {
		answer, err := askJVM(ctx, t.openAttachSocket, "jcmd", command)
		if known, room := flags.roomIn(answer); err != nil || known {
			return cmp.Or(err, room)
		}
	}
	return errors.New("its metaspace has a limit, and it did not tell how much of that it uses")
}

// roomIn reads a JVM's account of its metaspace.
func (f jvmFlags) roomIn(account string) (known bool, err error) {
	for _, match := range committedSpace.FindAllStringSubmatch(account, -1) {
		kilobytes, _ := strconv.ParseUint(match[2], 10, 64) // It is digits.
		limit, spare := f.classSpace, uint64(spareClassSpace)
		if match[1] == "Metaspace" {
			known, limit, spare = true, f.maxMetaspace, spareMetaspace
		}
		if kilobytes<<10+spare > limit {
			return true, nearLimit("bytes of "+strings.ToLower(match[1]), kilobytes<<10, limit)
		}
	}
	return known, nil
}

// awaitSpareCPU returns once the JVM may be patched. If it is warm, no other is until end is called.
func (t *target) awaitSpareCPU(ctx context.Context) (end func(), err error) {
	stat, err := t.proc.Stat()
	if err != nil || stat.CPUTime() < coldCPU.Seconds() {
		return func() {}, err
	}
	load, err := t.measureCPU(ctx)
	if err != nil || ageOf(stat) < coldAge && !t.HasServed() {
		return func() {}, err
	}
	if err := load.proveHeadroom(); err != nil {
		return nil, err
	}
	if end, err = jvmTurn.take(ctx); err != nil || load.used < idleCores {
		return end, err
	}
	// The one before may be using what was spare.
	if load, err = t.measureCPU(ctx); cmp.Or(err, load.proveHeadroom()) != nil {
		end()
		return nil, cmp.Or(err, load.proveHeadroom())
	}
	return end, nil
}

func (l cpuLoad) proveHeadroom() error {
	if l.used < idleCores || l.spare >= cpuHeadroom*l.used {
		return nil
	}
	return postponed(fmt.Sprintf("it is too busy to lose its compiled code, using %.2f cores with %.2f to spare", l.used, l.spare))
}
