package helpers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"path"
	"strings"
	"time"
)

// AttachJVM puts the helper to work, and returns once it is. The first agent loads a resident through HotSpot's attach
// socket, and all give their helpers to that. The helper works until the result is closed. That has a method Err, which
// says if it has turned itself off.
func AttachJVM(ctx context.Context, p Process) (io.Closer, error) {
	t, err := openTarget(ctx, p)
	if err != nil {
		return nil, err
	}
	defer t.root.Close()
	if t.preloaded() {
		r, err := t.awaitResident(ctx)
		if err != nil {
			return nil, ErrPreloaded
		}
		return r, nil
	}
	r := t.findResident()
	if r == nil {
		return t.enterJVM(ctx)
	}
	if err := t.reenterJVM(ctx, r); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// enterJVM is for one that has no resident.
func (t *target) enterJVM(ctx context.Context) (io.Closer, error) {
	if err := errors.Join(t.awaitNetwork(ctx), settle(ctx, t)); err != nil {
		return nil, err
	}
	if err := t.await(ctx, startup, func() error { return proveJVM(t) }); err != nil {
		return nil, err
	}
	flags, err := t.readJVMFlags()
	if err := cmp.Or(err, flags.proveAttachable()); err != nil {
		return nil, err
	}
	endTurn, err := t.awaitSpareCPU(ctx)
	if err != nil {
		return nil, err
	}
	defer endTurn()
	if err := t.proveRoom(); err != nil {
		return nil, err
	}
	r, err := t.loadResident(ctx, flags)
	if err != nil {
		return nil, err
	}
	answer, err := r.order(ctx, t, jar, mayPatch)
	if err = cmp.Or(err, answer.err()); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// reenterJVM checks only for what its order will cost: nothing for a helper that is there, memory for another, and
// compiled code for other patches.
func (t *target) reenterJVM(ctx context.Context, r *resident) error {
	if r.read().version != crc32.ChecksumIEEE(jar) {
		flags, err := t.readJVMFlags()
		if err := cmp.Or(err, t.proveRoom()); err != nil {
			return err
		}
		if err := seeThrough(ctx, func(ctx context.Context) error { return t.proveMetaspace(ctx, flags) }); err != nil {
			return err
		}
	}
	answer, err := r.order(ctx, t, jar, 0)
	if err != nil || answer.state != unpatched {
		return cmp.Or(err, answer.err())
	}
	endTurn, err := t.awaitSpareCPU(ctx)
	if err != nil {
		return err
	}
	defer endTurn()
	answer, err = r.order(ctx, t, jar, mayPatch)
	return cmp.Or(err, answer.err())
}

// awaitResident also waits until that has dealt with any order that it was started with.
func (t *target) awaitResident(ctx context.Context) (r *resident, err error) {
	err = t.await(ctx, startup, func() error {
		if r = t.findResident(); r != nil && r.read().state != "" {
			return nil
		} else if r != nil {
			r.Close()
		}
		return notYet("its helper has not started")
	})
	return r, err
}

// seeThrough is for what sends a signal. That must be finished, also if the agent is stopping.
func seeThrough(ctx context.Context, f func(context.Context) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	lasting, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(grace, cancel) })()
	return f(lasting)
}

func (t *target) loadResident(ctx context.Context, flags jvmFlags) (*resident, error) {
	dir, remove, err := t.makeDirectory()
	if err != nil {
		return nil, err
	}
	defer remove()
	if err := errors.Join(writeReadable(dir, jarName, jar), writeReadable(dir, jvmLifeline, []byte(lifelineMagic))); err != nil {
		return nil, err
	}
	if err := seeThrough(ctx, func(ctx context.Context) error {
		if err := t.checkJVMOptions(ctx); err != nil {
			return err
		}
		if err := t.proveMetaspace(ctx, flags); err != nil {
			return err
		}
		answer, err := askJVM(ctx, t.dialJVM, "load", "instrument", "false", path.Join(dir.Name(), jarName)+"="+dir.Name())
		if status := strings.TrimSpace(strings.TrimPrefix(answer, "return code:")); err == nil && status != "0" {
			err = fmt.Errorf("the JVM answered %.200q", status)
		}
		return err
	}); err != nil {
		return nil, err
	}
	return t.awaitResident(ctx)
}
