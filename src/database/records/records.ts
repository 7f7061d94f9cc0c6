import { codeOf } from "../../platform/errors.ts";
import { serial } from "../../platform/serial.ts";
import {
  type DatabaseEvent,
  type DatabaseEventBody,
  MAX_EVENTS_PER_REPORT,
} from "../../protocol/snapshots-telemetry.ts";
import type { Layout } from "../storage/layout.ts";
import type { System } from "../system.ts";
import { blankPreferences, changePreferences, type Preferences } from "./preferences.ts";

/**
 * A database's preferences and event queue. If they cannot be saved, for example on a full disk, the database
 * keeps working.
 */
export class Records {
  current = blankPreferences();
  #system: System;
  #layout: Layout | undefined;
  #onEvent: ((event: DatabaseEvent) => void) | undefined;
  #serially = serial();
  #unsaved = false;

  /** Without a layout, nothing is written. */
  constructor(system: System, layout: Layout | undefined, onEvent?: (event: DatabaseEvent) => void) {
    this.#system = system;
    this.#layout = layout;
    this.#onEvent = onEvent;
  }

  /** Applies a change. It reads the file again first, because another process may have changed it. */
  change(changes: (preferences: Preferences) => Partial<Preferences>): Promise<void> {
    const apply = (preferences: Preferences): Preferences => ({ ...preferences, ...changes(preferences) });
    return this.#serially(async () => {
      let changed: Preferences | undefined;
      try {
        if (!this.#layout) return;
        await changePreferences(this.#system.disk, this.#layout, (found) => {
          changed = apply(this.#unsaved ? this.current : found);
          return changed;
        });
        this.#unsaved = false;
      } catch (error) {
        this.#unsaved = true;
        this.#system.log("info", "could not save the database's preferences", { cause: codeOf(error) });
      } finally {
        this.current = changed ?? apply(this.current);
      }
    });
  }

  /** Resolves when every earlier change has been saved or has failed. */
  flush(): Promise<void> {
    return this.#serially(async () => undefined);
  }

  async emit(body: DatabaseEventBody): Promise<void> {
    const { event: name, ...fields } = body;
    const event = { ...body, at: new Date(this.#system.clock.now()).toISOString() };
    this.#system.log("info", name, fields);
    await this.change(({ events, sequence }) => ({
      sequence: sequence + 1,
      events: [...events, { ...event, sequence: sequence + 1 }].slice(-MAX_EVENTS_PER_REPORT),
    }));
    this.notify(() => this.#onEvent?.(event));
  }

  /** Calls an application's listener and logs any error, so that the error cannot interrupt a rekey. */
  notify(listener: () => void): void {
    try {
      listener();
    } catch (error) {
      this.#system.log("warn", "A database listener threw an error.", { cause: codeOf(error) });
    }
  }
}
