classdef OasisRtLink < handle
    % The connection from oasis_rt_scanimage to the server. The protocol is in docs/reference/protocols.md.
    %
    % Only OPEN and FLUSH wait, and neither is called for a frame. A frame is written only if few bytes
    % are still unanswered, so that the system's buffers take it even if the server has frozen.

    properties (Constant)
        MAGIC = uint8('OART')
        HELLO = 1
        START = 2
        FRAME = 3
        STOP = 4
        NOTE = 5
        ARM = 6
        DISARM = 7
        MARK = 8
        ON = 9
        OFF = 10
    end

    properties (Constant, Access = private)
        TAKEN = 128
        REFUSED = 129
        HEADER_BYTES = 20
        WINDOW_BYTES = 2^21    % unanswered, beyond which no frame is written
        PATIENCE = 3           % seconds without an answer, after which the server counts as lost
        RETRY = 1              % seconds between attempts to connect during an acquisition
        PROBE_MILLISECONDS = 5
    end

    properties (SetAccess = private)
        ready = false          % the server has accepted the greeting
        connections = 0        % how many greetings it has accepted
        disarms = 0            % how many have been written, with each OFF
        problem = ''           % why the link is not ready
    end

    properties (Access = private)
        host
        port
        token
        origin
        client = []
        available              % the name of the client's count of unread bytes
        unread = uint8([])
        sizes = []             % of the unanswered messages, oldest first
        times = []             % when they were written
        next_attempt = 0
        drops = 0
    end

    methods
        function self = OasisRtLink(host, port, token)
            self.host = host;
            self.port = port;
            self.token = token;
            self.origin = tic;
            if exist('OCTAVE_VERSION', 'builtin')
                pkg('load', 'instrument-control');
            end
        end

        function open(self)
            % Connect afresh, and wait briefly for the server's answer. For use before scanning starts.
            self.flush(0.1);
            self.attempt(true);
            self.flush(0.5);
        end

        function alive = maintain(self)
            % Read any answers, and reconnect if that can be tried without waiting.
            if ~isempty(self.client)
                self.poll();
            elseif toc(self.origin) >= self.next_attempt
                self.attempt(false);
            end
            alive = ~isempty(self.client);
        end

        function room = has_room(self, bytes)
            % A frame that is larger than the window goes only when no other frame is unanswered.
            limit = max(self.WINDOW_BYTES - bytes, 4096);
            room = sum(self.sizes) <= limit;
            if ~room
                self.poll();
                room = self.ready && sum(self.sizes) <= limit;
            end
        end

        function send(self, kind, fields, pixels)
            % FIELDS and PIXELS are rows of uint8: Octave's write would saturate any other type.
            if isempty(self.client)
                return
            end
            if nargin < 4
                pixels = uint8([]);
            end
            moment = toc(self.origin);
            bytes = numel(fields) + numel(pixels);
            since = 1 + (kind >= self.MARK);  % the version of the protocol that brought this kind
            header = [self.MAGIC, typecast(uint16([since, kind]), 'uint8'), ...
                typecast(uint32(bytes), 'uint8'), typecast(moment, 'uint8')];
            % Counted first: a callback that disarms during the write must not take this answer for its own.
            self.sizes = [self.sizes, bytes];
            self.times = [self.times, moment];
            self.disarms = self.disarms + (kind == self.DISARM || kind == self.OFF);
            drops_before = self.drops;
            try
                write(self.client, [header, uint8(fields), pixels]);
            catch
                if self.drops == drops_before  % or else such a callback has a new connection
                    self.poll();  % it may have said why
                    self.drop('the connection to the server was lost');
                end
            end
        end

        function answered = flush(self, seconds)
            % Wait until every message has been answered. PAUSE would let ScanImage's callbacks in.
            give_up = toc(self.origin) + seconds;
            while ~isempty(self.sizes) && toc(self.origin) < give_up
                self.poll();
            end
            answered = self.ready && isempty(self.sizes);
        end

        function close(self)
            self.drop('the connection is closed');
        end
    end

    methods (Access = private)
        function attempt(self, may_wait)
            self.close();
            self.problem = sprintf('no server answers at %s:%d; run oasis-rt serve', self.host, self.port);
            if self.worth_trying(may_wait)
                self.connect();
                self.send(self.HELLO, self.token);
            end
            self.next_attempt = toc(self.origin) + self.RETRY;
        end

        function worth = worth_trying(self, may_wait)
            % A failing tcpclient blocks for a second or more, except on the loopback of Linux and macOS.
            if ~ispc && strncmp(self.host, '127.', 4)
                worth = true;
            elseif usejava('jvm')
                worth = self.answers_within(self.PROBE_MILLISECONDS + 200 * may_wait);
            else
                worth = may_wait;
            end
        end

        function answers = answers_within(self, milliseconds)
            probe = javaObject('java.net.Socket');
            try
                address = javaObject('java.net.InetSocketAddress', self.host, int32(self.port));
                probe.connect(address, int32(milliseconds));
                answers = true;
            catch
                answers = false;
            end
            probe.close();
        end

        function connect(self)
            % Octave and older MATLABs refuse the later options.
            options = {'Timeout', 0.2, 'ConnectTimeout', 1, 'EnableTransferDelay', false};
            began = toc(self.origin);
            for count = [6, 4, 2]
                try
                    self.client = tcpclient(self.host, self.port, options{1:count});
                    break
                catch
                    if toc(self.origin) - began > 0.9  % then the network refused, and not the option
                        return
                    end
                end
            end
            self.available = 'NumBytesAvailable';
            if ~exist('OCTAVE_VERSION', 'builtin') && ~any(isprop(self.client, self.available))
                self.available = 'BytesAvailable';  % in older MATLABs
            end
        end

        function poll(self)
            if isempty(self.client)
                return
            end
            try
                count = double(self.client.(self.available));
                if count > 0
                    self.unread = [self.unread, reshape(uint8(read(self.client, count)), 1, [])];
                end
            catch
                self.drop('the connection to the server was lost');
            end
            self.take_replies();
            if ~isempty(self.times) && toc(self.origin) - self.times(1) > self.PATIENCE
                self.drop('the server has stopped answering');
            end
        end

        function take_replies(self)
            while numel(self.unread) >= self.HEADER_BYTES
                if any(self.unread(1:4) ~= self.MAGIC)
                    self.give_up(sprintf('another program is listening on port %d', self.port));
                    return
                end
                kind = typecast(self.unread(7:8), 'uint16');
                last = self.HEADER_BYTES + double(typecast(self.unread(9:12), 'uint32'));
                if numel(self.unread) < last
                    return
                elseif kind == self.TAKEN
                    self.unread = self.unread(last + 1:end);
                    self.sizes = self.sizes(2:end);
                    self.times = self.times(2:end);
                    self.connections = self.connections + ~self.ready;
                    self.ready = true;
                elseif kind == self.REFUSED
                    self.give_up(['the server refused: ', char(self.unread(self.HEADER_BYTES + 1:last))]);
                else
                    self.drop('the server has closed');
                end
            end
        end

        function give_up(self, problem)
            % Trying again would only be refused again. OPEN still does.
            self.drop(problem);
            self.next_attempt = Inf;
        end

        function drop(self, problem)
            if ~isempty(self.client)
                self.problem = problem;
            end
            self.client = [];  % which closes it
            self.drops = self.drops + 1;
            self.ready = false;
            self.unread = uint8([]);
            self.sizes = [];
            self.times = [];
        end
    end
end
