# A shop on Sinatra.
require "connection_pool"
require "net/http"
require "pg"
require "redis"
require "sinatra/base"

POOL = { size: Integer(ENV.fetch("POOL_SIZE")), timeout: 60 }.freeze
DATABASE = ConnectionPool.new(POOL) { PG.connect(ENV.fetch("DATABASE_URL")) }
CACHE = ConnectionPool.new(POOL) { Redis.new(url: ENV.fetch("REDIS_URL")) }

class Users < Sinatra::Base
  get "/:name/orders/:id" do
    id = Integer(params[:id])
    Net::HTTP.get_response(URI("http://#{ENV.fetch("BACKEND")}/stock/#{id}")).value
    DATABASE.with { |connection| connection.exec_params("SELECT price($1) AS mark_#{id % 16}", [id]) }
    CACHE.with { |cache| cache.exists?(*["order:#{id}"] * (id % 16 + 1)) }
    "{}"
  end
end

map("/users") { run Users }
