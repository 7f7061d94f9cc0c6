import type { Migration } from "../store.ts";

export const addSeatHistory: Migration = async () => undefined;
