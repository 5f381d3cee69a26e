package underspan;

import java.io.ByteArrayOutputStream;
import java.io.DataOutputStream;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.List;

/** Rewrites the methods of a class file, as chapter 4 of the JVM specification describes it. */
final class ClassFile {
    private static final int UTF8 = 1;
    private static final int INTEGER = 3;
    private static final int CLASS = 7;
    private static final int METHODREF = 10;
    private static final int NAME_AND_TYPE = 12;
    /** The size of each kind of constant after its tag, or 0 if there is no such kind. */
    private static final int[] CONSTANT_SIZES = {0, 2, 0, 4, 4, 8, 8, 2, 2, 4, 4, 4, 4, 0, 0, 3, 2, 4, 4, 2, 2};
    private static final int POOL_START = 10;

    private final ByteBuffer in;
    /** Where each constant lies, after its tag. */
    private final int[] constants;
    private final int poolEnd;

    private final ByteArrayOutputStream added = new ByteArrayOutputStream();
    private final DataOutputStream pool = new DataOutputStream(added);
    private int count;

    ClassFile(byte[] bytes) throws IOException {
        in = ByteBuffer.wrap(bytes);
        in.position(POOL_START - 2);
        count = in.getChar();
        constants = new int[count];
        for (int i = 1; i < count; i++) {
            int tag = in.get();
            int size = CONSTANT_SIZES[tag];
            if (size == 0) {
                throw new IOException("unknown kind of constant");
            }
            constants[i] = in.position();
            skip(size + (tag == UTF8 ? in.getChar(in.position()) : 0));
            i += size / 8; // A long or a double takes two places.
        }
        poolEnd = in.position();
    }

    private void skip(int length) {
        in.position(in.position() + length);
    }

    String text(int constant) {
        return new String(in.array(), constants[constant] + 2, in.getChar(constants[constant]), StandardCharsets.ISO_8859_1);
    }

    int addText(String text) throws IOException {
        pool.writeByte(UTF8);
        pool.writeUTF(text);
        return count++;
    }

    private int add(int tag, int... parts) throws IOException {
        pool.writeByte(tag);
        for (int part : parts) {
            pool.writeShort(part);
        }
        return count++;
    }

    int addClass(Class<?> type) throws IOException {
        return add(CLASS, addText(type.getName().replace('.', '/')));
    }

    int addInteger(int value) throws IOException {
        return add(INTEGER, value >>> 16, value);
    }

    int addMethod(Class<?> owner, String name, String descriptor) throws IOException {
        return add(METHODREF, addClass(owner), add(NAME_AND_TYPE, addText(name), addText(descriptor)));
    }

    /** Returns the new class file, or null if no patch fits. */
    byte[] patch(List<Patch> patches) throws IOException {
        skip(6);
        skip(2 * in.getChar());
        for (int fields = in.getChar(); fields > 0; fields--) {
            skip(6);
            for (int attributes = in.getChar(); attributes > 0; attributes--) {
                skip(2);
                skip(in.getInt());
            }
        }

        ByteArrayOutputStream body = new ByteArrayOutputStream();
        int copied = poolEnd;
        for (int methods = in.getChar(); methods > 0; methods--) {
            skip(2);
            String signature = text(in.getChar()) + text(in.getChar());
            Patch patch = null;
            for (Patch candidate : patches) {
                patch = signature.startsWith(candidate.method) ? candidate : patch;
            }
            for (int attributes = in.getChar(); attributes > 0; attributes--) {
                boolean isCode = text(in.getChar()).equals("Code");
                int length = in.getInt();
                if (isCode && patch != null) {
                    byte[] code = new Code(this, in.slice()).patch(patch, signature.charAt(signature.indexOf(')') + 1));
                    body.write(in.array(), copied, in.position() - 4 - copied);
                    new DataOutputStream(body).writeInt(code.length);
                    body.write(code);
                    copied = in.position() + length;
                }
                skip(length);
            }
        }
        if (copied == poolEnd || count > Character.MAX_VALUE) {
            return null;
        }
        body.write(in.array(), copied, in.limit() - copied);
        return ByteBuffer.allocate(poolEnd + added.size() + body.size())
                .put(in.array(), 0, poolEnd).put(added.toByteArray()).put(body.toByteArray())
                .putChar(POOL_START - 2, (char) count).array();
    }
}
