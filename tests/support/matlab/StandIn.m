classdef StandIn < handle
    % Stands in for ScanImage's hSI: it shows a movie to the registered user functions as version
    % '5.1', '5.5' or '2020' does. Channel c has 100 * (c - 1) added, and ROI 2 is the top left corner.

    properties
        hUserFunctions = struct('userFunctionsCfg', [])
        hDisplay, hScan2D, hRoiManager, hStackManager, hFastZ
        acqState = 'idle'
        version, movie
        channels = 1
        averaging = 1
        zs = 0
        flyback = 0
        first_slot = 0      % the place in the volume at which an acquisition begins
        remaining = 0
        paced = false
        number, before_acquisition, began
        entries = []        % Unix time at which each frameAcquired began
        durations = []
    end

    methods
        function self = StandIn(version, path, rows, columns, frame_rate)
            file = fopen(path);
            pixels = fread(file, Inf, '*int16');
            fclose(file);
            self.movie = num2cell(reshape(pixels, columns, rows, []), [1, 2]);
            self.version = version;
            self.hRoiManager.scanFrameRate = frame_rate;
            self.stack(0, 0);
        end

        function stack(self, zs, flyback)
            self.zs = zs;
            self.flyback = flyback;
            fast = numel(zs) > 1;
            self.hStackManager = struct('zs', zs);
            self.hFastZ = struct('enable', fast, 'numDiscardFlybackFrames', flyback);
            if strcmp(self.version, '5.5')
                self.hFastZ.numFramesPerVolume = repmat(numel(zs) + flyback, fast, 1);
            elseif strcmp(self.version, '2020')
                self.hFastZ = struct();
                self.hStackManager = struct('zs', zs, 'isFastZ', fast, 'isSlowZ', false, ...
                    'numFramesPerVolume', numel(zs), 'numFramesPerVolumeWithFlyback', numel(zs) + flyback);
            end
        end

        function fire(self, name)
            for entry = fliplr(self.hUserFunctions.userFunctionsCfg)  % MATLAB promises no order
                if entry.Enable && strcmp(entry.EventName, name)
                    feval(entry.UserFcnName, struct('hSI', self), struct('EventName', name), entry.Arguments{:});
                end
            end
        end

        function start(self, state)
            self.hDisplay = struct('stripeDataBufferPointer', 1);
            self.hDisplay.stripeDataBuffer = cell(1, self.averaging * numel(self.zs));
            self.number = 0;
            self.before_acquisition = 0;
            events = struct('focus', 'focusStart', 'grab', 'acqModeStart', 'loop', 'acqModeStart');
            self.fire(events.(state));
            self.acqState = state;
            self.began = tic;
        end

        function scan(self, count)
            for n = 1:count
                self.number = self.number + 1;
                timestamp = toc(self.began);
                if self.paced
                    timestamp = self.number / self.hRoiManager.scanFrameRate;
                end
                self.show(timestamp);
                if self.number == self.before_acquisition + 1
                    self.fire('acqStart');
                end
                pause(max(0, timestamp - toc(self.began)));
                entered = time();
                self.fire('frameAcquired');
                self.durations(end + 1) = time() - entered;
                self.entries(end + 1) = entered;
            end
        end

        function lose(self, count)
            self.number = self.number + count;
        end

        function next_acquisition(self)
            self.fire('acqDone');
            self.before_acquisition = self.number;
        end

        function finish(self)
            self.fire('acqAbort');
            if strcmp(self.acqState, 'focus')
                self.fire('focusDone');
            else
                self.fire('acqDone');
                self.fire('acqModeDone');
            end
            self.acqState = 'idle';
        end

        function run(self, state, count)
            self.start(state);
            self.scan(count);
            self.finish();
        end

        function show(self, timestamp)
            in_acquisition = self.number - self.before_acquisition;
            slot = mod(self.first_slot + in_acquisition - 1, numel(self.zs) + self.flyback) + 1;
            rois = {};
            if slot <= numel(self.zs)
                pixels = self.movie{mod(self.number - 1, numel(self.movie)) + 1};
                if self.averaging > 1
                    pixels = int32(pixels);
                end
                rois = {self.roi(pixels, slot), self.roi(pixels(1:10, 1:6), slot)};
            elseif ~strcmp(self.version, '5.1')
                return
            end
            pointer = mod(self.hDisplay.stripeDataBufferPointer, numel(self.hDisplay.stripeDataBuffer)) + 1;
            self.hDisplay.stripeDataBufferPointer = pointer;
            self.hDisplay.stripeDataBuffer{pointer} = struct('roiData', {rois}, 'frameTimestamp', timestamp, ...
                'frameNumberAcqMode', self.number, 'frameNumberAcq', in_acquisition, ...
                'stripesRemaining', self.remaining);
        end

        function data = roi(self, pixels, slot)
            images = arrayfun(@(c) {{pixels + 100 * (c - 1)}}, self.channels);
            data = struct('channels', self.channels, 'imageData', {images}, 'zs', self.zs(slot), 'transposed', true);
        end
    end
end
