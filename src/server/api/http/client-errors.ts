/** Gives what Node and Fastify refuse the same form as our own refusals. */
import { STATUS_CODES } from "node:http";
import type { Socket } from "node:net";
import type { FastifyError, FastifyRequest } from "fastify";
import { hasCode, LeaseholdError } from "../../../platform/errors.ts";
import { JSON_TYPE } from "../dispatch.ts";
import { tooLarge } from "../errors.ts";

export const MAX_HEADER_BYTES = 16 * 1024;

export function translateFastifyError(error: FastifyError, request: FastifyRequest): unknown {
  if (error.code === "FST_ERR_CTP_BODY_TOO_LARGE") return tooLarge(request.routeOptions.bodyLimit);
  if (error.code === "FST_ERR_BAD_URL") return new LeaseholdError("BAD_REQUEST", "The path cannot be read.");
  if ((error.statusCode ?? 500) >= 500) return error;
  return new LeaseholdError("BAD_REQUEST", `The request cannot be read: ${error.message.slice(0, 200)}.`);
}

/** Answers a connection on which no whole request arrived. */
export function closeWithError(fault: Error, socket: Socket): void {
  if (socket.writable) {
    const [status, error] = causeOf(fault);
    const body = JSON.stringify(error);
    const headers = `content-type: ${JSON_TYPE}\r\ncontent-length: ${body.length}\r\nconnection: close`;
    socket.write(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${headers}\r\n\r\n${body}`);
  }
  socket.destroy();
}

function causeOf(fault: Error): [status: number, error: LeaseholdError] {
  if (hasCode(fault, "ERR_HTTP_REQUEST_TIMEOUT")) {
    return [408, new LeaseholdError("REQUEST_TIMEOUT", "The request did not arrive in time.")];
  }
  if (hasCode(fault, "HPE_HEADER_OVERFLOW")) {
    return [431, new LeaseholdError("REQUEST_TOO_LARGE", `The headers are over ${MAX_HEADER_BYTES} bytes.`)];
  }
  return [400, new LeaseholdError("BAD_REQUEST", "This is not an HTTP request.")];
}
