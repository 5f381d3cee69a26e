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
    static final int MAX_STACK = 11;

    private static final String OBJECT = "Ljava/lang/Object;";
    private static final String DESCRIPTOR = "(" + OBJECT + "J" + OBJECT + OBJECT + OBJECT + "IIII)" + OBJECT;
    private static final int PLACES = 3;

    private static final int ACONST_NULL = 1;
    private static final int ICONST_0 = 3;
    private static final int LCONST_0 = 9;
    private static final int LDC_W = 19;
    private static final int ILOAD = 21;
    private static final int LLOAD = 22;
    private static final int ALOAD = 25;
    private static final int POP = 87;
    private static final int DUP = 89;
    private static final int DUP_X2 = 91;
    private static final int DUP2 = 92;
    private static final int I2L = 133;
    private static final int INVOKESTATIC = 184;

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
        out.write(LDC_W);
        out.writeShort(file.addInteger(signature.hashCode()));
        out.write(INVOKESTATIC);
        out.writeShort(file.addMethod(Switch.class, "call", DESCRIPTOR));
        out.write(POP);
        return bytes.toByteArray();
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
