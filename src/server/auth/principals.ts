/** Each may do all that those before it may. */
export const ROLES = ["read-only", "support", "owner"] as const;
export type Role = (typeof ROLES)[number];

/** Who is calling the admin API. */
export interface Principal {
  /** The admin token's id, or `local`. */
  id: string;
  name: string;
  role: Role;
}

export function allows(role: Role, least: Role): boolean {
  return ROLES.indexOf(role) >= ROLES.indexOf(least);
}
