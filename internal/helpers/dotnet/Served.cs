using System.Runtime.InteropServices;

namespace Underspan;

/// <summary>What is known of a served socket.</summary>
internal sealed class Inlet(SafeHandle socket)
{
    /// <summary>The name of its latest request, which the streams of HTTP/2 share.</summary>
    public long Name { get; set; }

    /// <summary>After which greeting the kernel was told where that lies.</summary>
    public int Greeting { get; set; }

    public int Descriptor => socket.IsClosed ? -1 : (int)socket.DangerousGetHandle();
}

/// <summary>A request that this process serves.</summary>
internal sealed class Served(Inlet inlet, int stream, long name)
{
    private static readonly AsyncLocal<Served?> Scope = new();

    /// <summary>The one that the running code works for.</summary>
    public static Served? Current
    {
        get => Scope.Value;
        set => Scope.Value = value;
    }

    public int Stream => stream;

    public long Name => name;

    public bool Over { get; set; }

    public bool Routed { get; set; }

    /// <summary>That of its socket while it is in flight, and otherwise -1.</summary>
    public int Descriptor => Over || inlet.Name != name ? -1 : inlet.Descriptor;
}
