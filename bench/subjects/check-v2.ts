/** Version 2 checks over one connection, by the built client, which signs each request and verifies each reply. */
import { connect as dial } from "node:net";
import { compare, withAgentAndEcho } from "../checks.ts";

const LINE = `${"x".repeat(200)}\n`;

export async function run(): Promise<void> {
  const { connect } = await import("leasehold/client");
  await withAgentAndEcho('socket.on("data", (data) => socket.write(data))', async (site, path) => {
    const session = connect(site);
    const check = async (): Promise<void> => {
      if (!(await session.check("pro")).licensed) throw new Error("The agent said no.");
    };
    let echoed: (data: Buffer) => void;
    const socket = dial(path).on("data", (data) => echoed(data));
    const keep = (resolve: typeof echoed): void => {
      echoed = resolve;
      socket.write(LINE);
    };
    await compare(
      "version 2 checks",
      () => check,
      () => () => new Promise(keep),
      40,
    );
    socket.destroy();
    session.close();
  });
}
