package underspan;

/** The hooks that a method gets. */
final class Patch {
    /** In place of a local variable: what the method returns. It must come first, and an int is passed as a long. */
    static final int RESULT = -1;

    /** An internal name. If it ends in $ it stands for all the nested classes. */
    final String owner;
    /** The name and the start of the descriptor. */
    final String method;

    /** Each may be null. */
    Hook rewrite;
    Hook before;
    Hook after;
    /** The hook after the method also runs if that throws. */
    boolean always;

    Patch(String owner, String method) {
        this.owner = owner;
        this.method = method;
    }

    static boolean covers(String owner, String className) {
        return owner.endsWith("$") ? className.startsWith(owner) : className.equals(owner);
    }

    /** Has the method begin by calling a hook with some of its local variables, of which 0 is this. */
    Patch before(String hook, int... locals) {
        before = new Hook(hook, locals);
        return this;
    }

    /** Lets a hook replace the bytes of a method like OutputStream.write, before any other sees them. See {@link Hook#rewritingCode}. */
    Patch rewriting(String hook) {
        rewrite = new Hook(hook, new int[] {1, 2, 0});
        return this;
    }

    /** Has it call a hook as it returns. */
    Patch after(String hook, int... locals) {
        after = new Hook(hook, locals);
        return this;
    }

    /** Has it call one hook as it begins, and another however it ends. */
    Patch around(String first, String last, int... locals) {
        always = true;
        return before(first, locals).after(last);
    }

    /** Makes the method a task, which the hook begins. */
    Patch task(String hook, int... locals) {
        return around(hook, "taskEnds", locals);
    }

    /** Patches with the same text make code that does the same. */
    @Override
    public String toString() {
        return method + " " + rewrite + " " + before + " " + after + " " + always + "\n";
    }
}
