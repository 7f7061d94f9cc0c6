import { useEffect, useState } from "preact/hooks";
import { get, server } from "./api.ts";

export interface Query<Data> {
  /** The last that arrived, which stays while the next is on its way. */
  data?: Data;
  error?: unknown;
  loading: boolean;
}

/** Reads from the admin API: now, after every change, on returning to the tab, and `every` so often if given. */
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
