// A shop on NestJS. It calls the decorators itself, so that it needs no compiler.
"use strict";

require("reflect-metadata");
const { Controller, Get, Module, Param } = require("@nestjs/common");
const { NestFactory, RouterModule } = require("@nestjs/core");
const shop = require("./shop.cjs");

class Orders {
  show(id) {
    return shop.order(id);
  }
}
Param("id")(Orders.prototype, "show", 0);
Get(":id")(Orders.prototype, "show", Object.getOwnPropertyDescriptor(Orders.prototype, "show"));
Controller("orders")(Orders);

class User {}
Module({ controllers: [Orders] })(User);
class Shop {}
Module({ imports: [User, RouterModule.register([{ path: "users/:name", module: User }])] })(Shop);

NestFactory.create(Shop, { cors: true, logger: ["error"] }).then((app) => app.listen(shop.port, shop.host));
