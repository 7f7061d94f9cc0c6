/** An error loses its class and its fields on the way between threads, so it crosses as plain data. */
import { type ErrorBody, LeaseholdError } from "../../platform/errors.ts";

export type Failure = ErrorBody | Pick<NodeJS.ErrnoException, "message" | "code" | "syscall">;

export function toFailure(error: unknown): Failure {
  if (error instanceof LeaseholdError) return error.toJSON();
  const { message, code, syscall } = error as NodeJS.ErrnoException;
  return syscall ? { message, code, syscall } : { message };
}

export function fromFailure(failure: Failure): Error {
  return "error" in failure ? LeaseholdError.fromJSON(failure) : Object.assign(new Error(), failure);
}
