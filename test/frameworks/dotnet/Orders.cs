using Microsoft.AspNetCore.Mvc;

namespace Shop;

public sealed class Stock(HttpClient backend)
{
    public Task<string> Check(long id) => backend.GetStringAsync($"/stock/{id}");
}

[ApiController]
[Route("users/{name}")]
public sealed class OrdersController(Stock stock) : ControllerBase
{
    [HttpGet("orders/{id}")]
    public Task<string> Show(long id) => stock.Check(id);
}
