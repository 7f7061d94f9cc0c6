import { useEffect, useState } from "preact/hooks";
import { get, server } from "./api.ts";

export interface Query<Data> {
  /** The most recent response. It stays available while the next one is loading. */
  data?: Data;
  error?: unknown;
  loading: boolean;
}

/**
 * Reads from the admin API at once, after every change, when the user returns to the tab, and every `every`
 * milliseconds if that is given.
 */
export function useQuery<Data>(path: string, every?: number): Query<Data> {
  const [state, setState] = useState<Omit<Query<Data>, "loading"> & { path?: string }>({});
  useEffect(() => {
    let request: AbortController | undefined;
    function load(): void {
      request?.abort();
      request = new AbortController();
      const { signal } = request;
      get<Data>(path, signal).then(
        (data) => signal.aborted || setState({ path, data }),
        (error) => signal.aborted || setState((last) => ({ ...(last.path === path && last), path, error })),
      );
    }
    const refresh = (): unknown => document.hidden || load();
    const timer = every && setInterval(refresh, every);
    load();
    server.addEventListener("changed", load);
    document.addEventListener("visibilitychange", refresh);
    return () => {
      request?.abort();
      clearInterval(timer);
      server.removeEventListener("changed", load);
      document.removeEventListener("visibilitychange", refresh);
    };
  }, [path, every]);
  return { ...state, loading: state.path !== path };
}
