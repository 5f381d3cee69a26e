package underspan;

import java.io.ByteArrayOutputStream;
import java.io.DataOutputStream;
import java.io.IOException;
import java.util.Arrays;
import underspan.boot.Switch;

/**
 * A patch's call of a hook, through {@link Switch#call}. The hook's first parameter is passed as a if it is an object,
 * and as n if it is a long. The others are b, c and d if they are objects, and each int is one of i, j and k.
 */
final class Hook {
    static final int MAX_STACK = 12;

    private static final String OBJECT = "Ljava/lang/Object;";
    private static final String DESCRIPTOR = "(" + OBJECT + "J" + OBJECT + OBJECT + OBJECT + "IIII)" + OBJECT;
    private static final int PLACES = 3;

    private static final int ACONST_NULL = 1;
    private static final int ICONST_0 = 3;
    private static final int ICONST_1 = 4;
    private static final int ICONST_2 = 5;
    private static final int LCONST_0 = 9;
    private static final int LDC_W = 19;
    private static final int ILOAD = 21;
    private static final int LLOAD = 22;
    private static final int ALOAD = 25;
    private static final int IALOAD = 46;
    private static final int AALOAD = 50;
    private static final int ISTORE = 54;
    private static final int ASTORE = 58;
    private static final int IASTORE = 79;
    private static final int AASTORE = 83;
    private static final int POP = 87;
    private static final int POP2 = 88;
    private static final int DUP = 89;
    private static final int DUP_X2 = 91;
    private static final int DUP2 = 92;
    private static final int DUP2_X1 = 93;
    private static final int I2L = 133;
    private static final int INVOKESTATIC = 184;
    private static final int NEWARRAY = 188;
    private static final int ANEWARRAY = 189;
    private static final int T_INT = 10;

    private final String signature;
    private final String[] types;
    private final int[] locals;

    Hook(String name, int[] locals) {
        signature = HookTable.INSTANCE.signature(name);
        String[] words = signature == null ? new String[0] : signature.split(" ");
        if (words.length != locals.length + 1) {
            throw new LinkageError("there is no hook " + name + " with " + locals.length + " parameters");
        }
        types = Arrays.copyOfRange(words, 1, words.length);
        this.locals = locals;
    }

    /** Returns the instructions. The result is the first character of the type that the patched method returns. */
    byte[] code(ClassFile file, char result) throws IOException {
        ByteArrayOutputStream bytes = new ByteArrayOutputStream();
        DataOutputStream out = new DataOutputStream(bytes);
        boolean leads = types.length > 0 && !types[0].equals("int");
        if (!leads) {
            write(out, ACONST_NULL, LCONST_0);
        } else if (types[0].equals("long")) {
            pushLong(out, result);
            write(out, ACONST_NULL, DUP_X2, POP);
        } else if (locals[0] != Patch.RESULT) {
            write(out, ALOAD, locals[0], LCONST_0);
        } else if (result == 'L' || result == '[') {
            write(out, DUP, LCONST_0);
        } else {
            throw new IOException("the method returns no object");
        }
        pushRest(out, leads ? 1 : 0, false);
        pushRest(out, leads ? 1 : 0, true);
        invoke(out, file);
        return bytes.toByteArray();
    }

    /**
     * Returns the instructions for a method whose parameters are bytes, an offset and a length. The hook gets the first in
     * one array, the others in a second, and then this. What it leaves in the arrays becomes the parameters. That takes no
     * branch, and one call, so the helper cannot fall asleep with some of them changed.
     */
    byte[] rewritingCode(ClassFile file) throws IOException {
        ByteArrayOutputStream bytes = new ByteArrayOutputStream();
        DataOutputStream out = new DataOutputStream(bytes);
        write(out, ICONST_1, ANEWARRAY);
        out.writeShort(file.addClass(byte[].class));
        write(out, DUP, ICONST_0, ALOAD, 1, AASTORE);
        write(out, ICONST_2, NEWARRAY, T_INT, DUP, ICONST_0, ILOAD, 2, IASTORE, DUP, ICONST_1, ILOAD, 3, IASTORE);
        write(out, DUP2, LCONST_0, DUP2_X1, POP2, ALOAD, 0, ACONST_NULL, ICONST_0, ICONST_0, ICONST_0);
        invoke(out, file);
        write(out, DUP, ICONST_0, IALOAD, ISTORE, 2, ICONST_1, IALOAD, ISTORE, 3, ICONST_0, AALOAD, ASTORE, 1);
        return bytes.toByteArray();
    }

    private void invoke(DataOutputStream out, ClassFile file) throws IOException {
        out.write(LDC_W);
        out.writeShort(file.addInteger(signature.hashCode()));
        out.write(INVOKESTATIC);
        out.writeShort(file.addMethod(Switch.class, "call", DESCRIPTOR));
        out.write(POP);
    }

    private void pushLong(DataOutputStream out, char result) throws IOException {
        if (locals[0] != Patch.RESULT) {
            write(out, LLOAD, locals[0]);
        } else if (result == 'J') {
            write(out, DUP2);
        } else if (result == 'I') {
            write(out, DUP, I2L);
        } else {
            throw new IOException("the method returns no number");
        }
    }

    private void pushRest(DataOutputStream out, int from, boolean ints) throws IOException {
        int pushed = 0;
        for (int i = from; i < types.length; i++) {
            if (types[i].equals("int") == ints) {
                write(out, ints ? ILOAD : ALOAD, locals[i]);
                pushed++;
            }
        }
        for (; pushed < PLACES; pushed++) {
            write(out, ints ? ICONST_0 : ACONST_NULL);
        }
    }

    private static void write(DataOutputStream out, int... bytes) throws IOException {
        for (int each : bytes) {
            out.write(each);
        }
    }

    @Override
    public String toString() {
        return signature + Arrays.toString(locals);
    }
}
