using System.Diagnostics;

namespace Underspan;

/// <summary>
/// Underspan's helper for .NET. It listens to ASP.NET Core and HttpClient from an agent's coming until no agent holds a
/// lifeline, or until a hook throws.
/// </summary>
internal sealed class Helper : IObserver<DiagnosticListener>
{
    private static readonly object Gate = new();
    private static readonly List<IDisposable> Subscriptions = [];
    private static readonly string[] Homes = ["/tmp", "/dev/shm"];
    private static int lifelines;
    private static Helper? working;

    /// <summary>Called on the runtime's thread for diagnostics. What it throws goes to the agent, not to the application.</summary>
    public static void Wake()
    {
        lock (Gate)
        {
            Kernel.Open();
            Watch(OpenLifeline());
            Kernel.Greet();
            if (working != null)
            {
                return;
            }
            working = new Helper();
        }
        // This holds a lock of the runtime's as it calls OnNext, which another thread may be waiting in.
        Keep(DiagnosticListener.AllListeners.Subscribe(working));
    }

    /// <summary>A hook has thrown, so the helper turns itself off until the next agent comes.</summary>
    public static void Fail()
    {
        Kernel.ReportFailure();
        ThreadPool.UnsafeQueueUserWorkItem(_ => Sleep(failed: true), null);
    }

    public void OnNext(DiagnosticListener value)
    {
        if (value.Name == "Microsoft.AspNetCore")
        {
            Keep(new Servers().Join(value));
        }
        else if (value.Name == "HttpHandlerDiagnosticListener")
        {
            Keep(new Calls().Join(value));
        }
    }

    public void OnCompleted() { }

    public void OnError(Exception error) { }

    private static void Keep(IDisposable subscription)
    {
        lock (Gate)
        {
            if (working != null)
            {
                Subscriptions.Add(subscription);
                return;
            }
        }
        subscription.Dispose();
    }

    /// <summary>The runtime loads an assembly once, and does not say from where a later agent asked for it.</summary>
    private static int OpenLifeline()
    {
        var lifeline = Homes.Where(Directory.Exists).SelectMany(home => Directory.EnumerateDirectories(home, ".underspan-*"))
            .Where(directory => File.Exists($"{directory}/dotnet-{Environment.ProcessId}.dll"))
            .Select(directory => Native.OpenHeldFifo(directory + "/node"))
            .FirstOrDefault(descriptor => descriptor >= 0, -1);
        return lifeline >= 0 ? lifeline : throw new IOException("its agent has gone");
    }

    private static void Watch(int lifeline)
    {
        new Thread(() =>
        {
            Native.AwaitEndAndClose(lifeline);
            Sleep(failed: false);
        }, 256 << 10)
        { IsBackground = true, Name = "underspan" }.UnsafeStart();
        lifelines++;
    }

    private static void Sleep(bool failed)
    {
        IDisposable[] ending;
        lock (Gate)
        {
            if (!failed && --lifelines > 0)
            {
                return;
            }
            ending = [.. Subscriptions];
            Subscriptions.Clear();
            working = null;
            Kernel.Listening = false;
        }
        Array.ForEach(ending, subscription => subscription.Dispose());
    }
}
