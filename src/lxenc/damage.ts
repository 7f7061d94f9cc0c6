import { LeaseholdError } from "../platform/errors.ts";

const DAMAGE = {
  header: "its header is not valid",
  magic: "it has a header, but does not start with LXENC01",
  altered: "its content has been altered",
  cut: "it has been cut short",
  reordered: "its chunks are out of order",
  extended: "something has been added after its end",
  length: "it declares an impossible length",
} as const;

export type Damage = keyof typeof DAMAGE;

export function damaged(damage: Damage, chunk?: number): LeaseholdError {
  const place = chunk === undefined ? "" : ` (chunk ${chunk})`;
  return new LeaseholdError("FILE_DAMAGED", `The file is damaged: ${DAMAGE[damage]}${place}.`, {
    remedy: "Copy it again from where it came from, or restore it from a backup.",
    details: { damage, chunk },
  });
}
