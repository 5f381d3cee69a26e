/// <summary>The runtime calls this for each agent. It knows the class by this name, in no namespace.</summary>
internal static class StartupHook
{
    public static void Initialize() => Underspan.Helper.Wake();
}
