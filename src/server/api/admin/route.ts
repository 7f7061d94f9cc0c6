import type { z } from "zod";
import { LeaseholdError } from "../../../platform/errors.ts";
import { allows, type Principal, type Role } from "../../auth/principals.ts";
import { authenticate } from "../../auth/tokens.ts";
import type { AuditEntry, Context } from "../../runtime/context.ts";
import { readInput } from "../input.ts";
import { json, type Reply, type Request, type Route } from "../route.ts";
import { ADMIN_PREFIX } from "./client.ts";
import { withIdempotencyKey } from "./idempotency.ts";

export interface AdminOperation<Input extends z.ZodObject = z.ZodObject, Output extends z.ZodType = z.ZodType>
  extends Pick<Route, "method" | "bodyLimit" | "needsClock"> {
  /** Below /api/v1/admin, such as `/licenses/:key`. */
  path: string;
  summary: string;
  /** The least role that may call it. */
  role: Role;
  /** The path's parameters, together with the query (GET, DELETE) or the JSON body. */
  input: Input;
  /** Fields that it does not name are not sent. */
  output: Output;
  /** Defaults to 200. */
  status?: number;
  /** Except for a GET, it runs in one transaction with its audit record and idempotency key. */
  run(context: Context, input: z.output<Input>, caller: Principal): Promise<z.input<Output>>;
  /** What the audit trail records; undefined when nothing changed, or `run` has recorded it. */
  audit?(input: z.output<Input>, output: z.output<Output>): AuditEntry | undefined;
}

/** Whatever changes something must say how it is audited. */
type Audited = { method: "GET" } | { audit: unknown };

/** The one way to declare a route of the admin API. */
export function adminRoute<Input extends z.ZodObject, Output extends z.ZodType>(
  operation: AdminOperation<Input, Output> & Audited,
): Route {
  const { method, path, bodyLimit, needsClock } = operation;
  const handle: Route["handle"] = (context, request) => serve(operation, context, request);
  return {
    method,
    path: ADMIN_PREFIX + path,
    bodyLimit,
    needsClock,
    authenticateEarly: authenticate,
    operation,
    handle,
  };
}

async function serve(operation: AdminOperation, server: Context, request: Request): Promise<Reply> {
  const caller = await authenticate(server, request);
  if (!allows(caller.role, operation.role)) {
    const message = `This needs the role ${operation.role}, and the token has ${caller.role}.`;
    throw new LeaseholdError("FORBIDDEN", message, {
      remedy: "Ask an owner to do it, or for another token.",
    });
  }
  const input = readInput(operation.input, request);
  const perform = async (context: Context): Promise<Reply> => {
    const output = operation.output.parse(await operation.run(context, input, caller));
    const entry = operation.audit?.(input, output);
    if (entry) await context.audit(entry);
    return json(output, operation.status);
  };
  const context = server.as(caller.name);
  if (operation.method === "GET") return perform(context);
  const reply = await context.transaction((inner) =>
    withIdempotencyKey(inner, request, () => perform(inner)),
  );
  // The change is committed whatever happens here, and the next request tries again.
  await context.installation.reload().catch(() => undefined);
  return reply;
}
