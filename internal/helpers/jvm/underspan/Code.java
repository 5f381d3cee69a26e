package underspan;

import java.io.ByteArrayOutputStream;
import java.io.DataOutputStream;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.util.Arrays;

/**
 * Adds calls to a method's Code attribute, at its start and before its returns. What is added has no branch and needs
 * no local variable, so the stack map frames only move. Its length is a multiple of four, so switches stay aligned.
 */
final class Code {
    private static final int IINC = 132;
    private static final int IFEQ = 153;
    private static final int JSR = 168;
    private static final int TABLESWITCH = 170;
    private static final int LOOKUPSWITCH = 171;
    private static final int IRETURN = 172;
    private static final int RETURN = 177;
    private static final int ATHROW = 191;
    private static final int WIDE = 196;
    private static final int IFNULL = 198;
    private static final int IFNONNULL = 199;
    private static final int GOTO_W = 200;
    /** The length of each instruction, sixteen opcodes to a group. It is 0 where it varies. */
    private static final String LENGTHS = "1111111111111111" + "2323322222111111" + "1111111111111111" + "1111112222211111"
            + "1111111111111111" + "1111111111111111" + "1111111111111111" + "1111111111111111" + "1111311111111111"
            + "1111111113333333" + "3333333332001111" + "1133333335532311" + "3311043355";

    private static final int SAME_ONE_ITEM = 64;
    private static final int SAME_ONE_ITEM_EXTENDED = 247;
    private static final int SAME_EXTENDED = 251;
    private static final int FULL_FRAME = 255;
    private static final int OBJECT = 7;
    private static final int UNINITIALIZED = 8;

    private final ClassFile file;
    private final ByteBuffer in;
    private final int maxStack;
    private final int maxLocals;
    private final ByteBuffer code;
    /** For each instruction's old offset, and for the end: the new offset, that of any hook before it included. */
    private final int[] moved;

    Code(ClassFile file, ByteBuffer attribute) {
        this.file = file;
        in = attribute;
        maxStack = in.getChar();
        maxLocals = in.getChar();
        byte[] bytes = new byte[in.getInt()];
        in.get(bytes);
        code = ByteBuffer.wrap(bytes);
        moved = new int[bytes.length + 1];
    }

    /** Returns the new attribute. The result is the first character of the type that the method returns. */
    byte[] patch(Patch patch, char result) throws IOException {
        byte[] before = prologue(patch, result);
        byte[] after = call(patch.after, result);
        int end = before.length;
        for (int at = 0; at < code.limit(); at += length(at)) {
            moved[at] = end;
            end += length(at) + (returns(at) ? after.length : 0);
        }
        moved[code.limit()] = end;

        ByteBuffer patched = ByteBuffer.allocate(end + (patch.always ? after.length + 1 : 0)).put(before);
        if (patched.limit() > Short.MAX_VALUE) {
            throw new IOException("a branch may not reach");
        }
        for (int at = 0; at < code.limit(); at += length(at)) {
            if (returns(at)) {
                patched.put(after);
            }
            patched.put(code.array(), at, length(at));
            moveBranches(at, patched);
        }
        if (patch.always) {
            patched.put(after).put((byte) ATHROW);
        }

        ByteArrayOutputStream attribute = new ByteArrayOutputStream();
        DataOutputStream out = new DataOutputStream(attribute);
        writeShorts(out, maxStack + Hook.MAX_STACK, maxLocals, 0, patched.limit());
        out.write(patched.array());
        int handlers = in.getChar();
        out.writeShort(handlers + (patch.always ? 1 : 0));
        for (; handlers > 0; handlers--) {
            writeShorts(out, moved[in.getChar()], moved[in.getChar()], moved[in.getChar()], in.getChar());
        }
        if (patch.always) {
            writeShorts(out, before.length, end, end, 0);
        }
        moveAttributes(out, patch.always);
        return attribute.toByteArray();
    }

    private static void writeShorts(DataOutputStream out, int... values) throws IOException {
        for (int value : values) {
            out.writeShort(value);
        }
    }

    private byte[] prologue(Patch patch, char result) throws IOException {
        byte[] rewrite = padded(patch.rewrite == null ? new byte[0] : patch.rewrite.rewritingCode(file));
        byte[] before = call(patch.before, result);
        return ByteBuffer.allocate(rewrite.length + before.length).put(rewrite).put(before).array();
    }

    private byte[] call(Hook hook, char result) throws IOException {
        return padded(hook == null ? new byte[0] : hook.code(file, result));
    }

    private static byte[] padded(byte[] bytes) {
        return Arrays.copyOf(bytes, bytes.length + 3 & ~3); // The opcode 0 does nothing.
    }

    private int opcode(int at) {
        return code.get(at) & 0xff;
    }

    private boolean returns(int at) {
        return opcode(at) >= IRETURN && opcode(at) <= RETURN;
    }

    /** Returns where the operands of a switch begin. */
    private static int operands(int at) {
        return at + 4 & ~3;
    }

    private int length(int at) {
        int table = operands(at);
        switch (opcode(at)) {
            case TABLESWITCH:
                return table - at + 12 + 4 * (code.getInt(table + 8) - code.getInt(table + 4) + 1);
            case LOOKUPSWITCH:
                return table - at + 8 + 8 * code.getInt(table + 4);
            case WIDE:
                return opcode(at + 1) == IINC ? 6 : 4;
            default:
                return LENGTHS.charAt(opcode(at)) - '0';
        }
    }

    private void moveBranches(int at, ByteBuffer patched) {
        int opcode = opcode(at);
        if (opcode >= IFEQ && opcode <= JSR || opcode == IFNULL || opcode == IFNONNULL) {
            patched.putShort(moved[at] + 1, (short) (moved[at + code.getShort(at + 1)] - moved[at]));
        } else if (opcode >= GOTO_W) {
            moveWideBranch(at, at + 1, patched);
        } else if (opcode == TABLESWITCH || opcode == LOOKUPSWITCH) {
            moveWideBranch(at, operands(at), patched);
            for (int entry = operands(at) + 12; entry < at + length(at); entry += opcode == TABLESWITCH ? 4 : 8) {
                moveWideBranch(at, entry, patched);
            }
        }
    }

    private void moveWideBranch(int at, int operand, ByteBuffer patched) {
        patched.putInt(moved[at] + operand - at, moved[at + code.getInt(operand)] - moved[at]);
    }

    /** Keeps the frames, the line numbers and the local variables. The JVM has no use for other attributes of code. */
    private void moveAttributes(DataOutputStream out, boolean addsHandler) throws IOException {
        ByteArrayOutputStream kept = new ByteArrayOutputStream();
        ByteBuffer frames = ByteBuffer.allocate(2);
        int count = 1;
        for (int attributes = in.getChar(); attributes > 0; attributes--) {
            int start = in.position();
            String name = file.text(in.getChar());
            byte[] bytes = new byte[6 + in.getInt()];
            in.position(start);
            in.get(bytes);
            ByteBuffer table = ByteBuffer.wrap(bytes);
            table.position(6);
            if (name.equals("StackMapTable")) {
                frames = table;
            } else if (name.equals("LineNumberTable") || name.startsWith("LocalVariable")) {
                moveTable(table, name.startsWith("LocalVariable"));
                kept.write(bytes);
                count++;
            }
        }
        byte[] movedFrames = moveFrames(frames, addsHandler);
        writeShorts(out, count, file.addText("StackMapTable"));
        out.writeInt(movedFrames.length);
        out.write(movedFrames);
        kept.writeTo(out);
    }

    /** What began with the method still does. */
    private void moveTable(ByteBuffer table, boolean hasRanges) {
        for (int entry = 8; entry < table.limit(); entry += hasRanges ? 10 : 4) {
            int from = table.getChar(entry);
            int start = from == 0 ? 0 : moved[from];
            table.putChar(entry, (char) start);
            if (hasRanges) {
                table.putChar(entry + 2, (char) (moved[from + table.getChar(entry + 2)] - start));
            }
        }
    }

    /** Writes each frame in its long form, in which any distance fits. */
    private byte[] moveFrames(ByteBuffer frames, boolean addsHandler) throws IOException {
        ByteArrayOutputStream bytes = new ByteArrayOutputStream();
        DataOutputStream out = new DataOutputStream(bytes);
        int count = frames.getChar();
        int at = -1;
        int last = -1;
        out.writeShort(count + (addsHandler ? 1 : 0));
        for (; count > 0; count--) {
            int kind = frames.get() & 0xff;
            if (kind < 2 * SAME_ONE_ITEM) {
                at += kind % SAME_ONE_ITEM + 1;
                kind = kind < SAME_ONE_ITEM ? SAME_EXTENDED : SAME_ONE_ITEM_EXTENDED;
            } else if (kind >= SAME_ONE_ITEM_EXTENDED) {
                at += frames.getChar() + 1;
            } else {
                throw new IOException("unknown kind of frame");
            }
            out.writeByte(kind);
            out.writeShort(moved[at] - last - 1);
            last = moved[at];
            if (kind != FULL_FRAME) {
                moveTypes(frames, out, kind == SAME_ONE_ITEM_EXTENDED ? 1 : kind - SAME_EXTENDED);
                continue;
            }
            for (int list = 0; list < 2; list++) {
                int types = frames.getChar();
                out.writeShort(types);
                moveTypes(frames, out, types);
            }
        }
        if (addsHandler) {
            out.writeByte(FULL_FRAME);
            writeShorts(out, moved[code.limit()] - last - 1, 0, 1);
            out.writeByte(OBJECT);
            out.writeShort(file.addClass(Throwable.class));
        }
        return bytes.toByteArray();
    }

    private void moveTypes(ByteBuffer frames, DataOutputStream out, int count) throws IOException {
        for (; count > 0; count--) {
            int tag = frames.get();
            out.writeByte(tag);
            if (tag == OBJECT) {
                out.writeShort(frames.getChar());
            } else if (tag == UNINITIALIZED) {
                out.writeShort(moved[frames.getChar()]);
            }
        }
    }
}
