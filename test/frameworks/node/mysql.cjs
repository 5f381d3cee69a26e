// A shop on Express that has only a database, and uses its pool in each of three styles.
"use strict";

const express = require("express");
const mysql = require("mysql2");

const pool = mysql.createPool({ uri: process.env.DATABASE_URL, connectionLimit: Number(process.env.POOL_SIZE) });
const styles = [
  (text, done) => pool.query(text, done),
  (text, done) => pool.promise().query(text).then(() => done(), done),
  (text, done) =>
    pool.getConnection((error, connection) => {
      if (error) return done(error);
      connection.query("DO 0");
      connection.query(text, (failure) => {
        connection.release();
        done(failure);
      });
    }),
];

const user = express.Router().get("/orders/:id", ({ params: { id } }, response, next) => {
  const seconds = Number(id) < Number(process.env.FIRST_SLOW_ID) ? 0 : 0.05;
  styles[id % 3](`SELECT SLEEP(${seconds}) AS mark_${id % 16}`, (error) => (error ? next(error) : response.json({})));
});

const [host, port] = process.env.LISTEN.split(":");
express().use("/users/:name", user).listen(Number(port), host);
